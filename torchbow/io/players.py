"""Players on disk. docs/files.md describes the format."""

from torchbow._internal.saved import plain, unpack
from torchbow.expression.rendering.player.model import KIND, VERSION, Player, shipped_player
from torchbow.io.files import PathLike, blaming, model_file, write_saved

_SHIPPED = "strings", "winds"


def save_player(path: PathLike, player: Player) -> None:
    """Write a player as a ``.pt`` file that ``torch.load(weights_only=True)`` opens.

    Args:
        path: The file.
        player: What to save.

    Example:
        >>> from torchbow import io
        >>> io.save_player("player.pt", io.load_player())
    """
    write_saved(path, plain(player._to_saved()))


def load_player(source: PathLike = "strings") -> Player:
    """A saved player, a training run's, or the shipped one for ``"strings"`` or ``"winds"``, on the CPU.

    Args:
        source: A name, a file, or a training run's folder.

    Returns:
        The player, for :func:`~torchbow.expression.play_score`.

    Example:
        >>> from torchbow import io
        >>> type(io.load_player("winds")).__name__
        'Player'
    """
    if source in _SHIPPED:
        return shipped_player(wind=source == "winds")
    with blaming(path := model_file(source, "players", _SHIPPED)):
        return Player._from_saved(unpack(path, {KIND: VERSION}.get, "a player"))
