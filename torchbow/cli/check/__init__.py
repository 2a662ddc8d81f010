import click

from torchbow.cli.support import common

_ROW = "{:<28}{:>12}{:>10}{:>12}  {}"


@click.command("check")
@common.device_option
def command(device: str | None) -> int:
    """Try every op, and a short job of each kind, on a device; and training under autocast and TF32.

    It prints how far each result is from the CPU's, and both times. The exit status is 1 if any fails.

    Example: torchbow check --device cuda
    """
    on = common.start(device)
    from torchbow import io
    from torchbow.cli.check.agreement import compare
    from torchbow.cli.check.trials import job_trials, op_trials
    from torchbow.io.example import PHRASE

    trials = [*op_trials(), *job_trials(io.load_audio(PHRASE), io.load_score(PHRASE.with_suffix(".csv")))]
    click.echo(_ROW.format("", "difference", "cpu, ms", f"{on}, ms", "").rstrip())
    failures = 0
    for trial in trials:
        found = compare(trial, on)
        times = (f"{1000 * seconds:.1f}" for seconds in (found.cpu_seconds, found.device_seconds))
        click.echo(_ROW.format(trial.name, f"{found.difference:.1e}", *times, found.problem or "ok"))
        failures += bool(found.problem)
    if failures:
        click.echo(f"{failures} of {len(trials)} trials fail on {on}; use --device cpu for that work")
    else:
        click.echo(f"{on} agrees with the CPU in all {len(trials)} trials")
    return int(failures > 0)
