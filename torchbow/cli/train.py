from pathlib import Path

import click

from torchbow.cli.support import common


@click.command("train", context_settings={"ignore_unknown_options": True})
@click.option(
    "--config", type=common.PATH, required=True, help="A YAML file, or the name of a shipped one, such as quick."
)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="PATH",
    help="The folder or fsspec address for the logs, the checkpoint and model.pt. A stopped run goes on from it.",
)
@common.device_option
@click.argument("overrides", nargs=-1, type=click.UNPROCESSED)
def command(config: Path, output: str, device: str | None, overrides: tuple[str, ...]) -> None:
    """Train a model with Lightning.

    OVERRIDES change the config, as in --trainer.max_epochs 4.

    Example: torchbow train --config quick -o run

    Example: torchbow train --config finetune --data.folder my_piano -o run
    """
    on = common.start(device)
    from torchbow.lightning.run import find_config, train

    if model := train(
        find_config(config), output, on, overrides, after_step=click.get_current_context().meta["threads"].adapt
    ):
        common.say(f"wrote {model}")
