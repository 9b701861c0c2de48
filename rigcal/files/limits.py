"""The sizes past which input is refused. Each lies well above real use."""

from rigcal.errors import InputError

MAX_IMAGE_PIXELS = 150_000_000
MAX_CLOUD_POINTS = 100_000_000
MAX_TEXT_BYTES = 1 << 30
MAX_MESSAGE_BYTES = 1 << 29
MAX_YAML_BYTES = 16 << 20
MAX_YAML_DEPTH = 50
MAX_YAML_NODES = 1_000_000


def require_within(where: object, what: str, count: int, limit: int, cure: str) -> None:
    if count > limit:
        raise InputError(f"{where}: {count:,} {what} is past the limit of {limit:,}. {cure}")
