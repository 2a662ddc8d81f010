"""Players on disk. docs/files.md describes the format."""

from pathlib import Path

from torchbow._internal.saved import plain, unpack
from torchbow.expression.rendering.player.model import KIND, VERSION, Player, shipped_player
from torchbow.io.files import FileError, PathLike, blaming, existing_file, write_saved

_SHIPPED = "strings", "winds"


def save_player(path: PathLike, player: Player) -> None:
    """Write a player as a ``.pt`` file that ``torch.load(weights_only=True)`` opens."""
    write_saved(path, plain(player._to_saved()))


def load_player(source: PathLike = "strings") -> Player:
    """A saved player, a training run's, or the shipped one for ``"strings"`` or ``"winds"``, on the CPU."""
    if source in _SHIPPED:
        return shipped_player(wind=source == "winds")
    if not Path(source).exists():
        raise FileError(source, f"no such file; name one, or one of the shipped players: {', '.join(_SHIPPED)}")
    path = existing_file(Path(source) / "model.pt" if Path(source).is_dir() else source)
    with blaming(path):
        return Player._from_saved(unpack(path, {KIND: VERSION}.get, "a player"))
