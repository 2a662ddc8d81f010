"""Encoders on disk. docs/files.md describes the format."""

from torchbow._internal.saved import plain, unpack
from torchbow.fitting.encoder import KIND, SHIPPED, VERSION, Encoder, shipped_encoder
from torchbow.io.files import PathLike, blaming, model_file, write_saved


def save_encoder(path: PathLike, encoder: Encoder) -> None:
    """Write an encoder as a ``.pt`` file that ``torch.load(weights_only=True)`` opens.

    Args:
        path: The file.
        encoder: What to save.

    Example:
        >>> from torchbow import io
        >>> io.save_encoder("encoder.pt", io.load_encoder("clarinet"))
    """
    write_saved(path, plain(encoder._to_saved()))


def load_encoder(source: PathLike) -> Encoder:
    """A saved encoder, a training run's, or the shipped one for ``"clarinet"`` or ``"bowed"``, on the CPU.

    Args:
        source: A name, a file, or a training run's folder.

    Returns:
        The encoder, whose ``controls`` method reads a sound.

    Example:
        >>> from torchbow import io
        >>> "force" in io.load_encoder("bowed").head.ranges
        True
    """
    if source in SHIPPED:
        return shipped_encoder(str(source))
    with blaming(path := model_file(source, "encoders", SHIPPED)):
        return Encoder._from_saved(unpack(path, {KIND: VERSION}.get, "an encoder"))
