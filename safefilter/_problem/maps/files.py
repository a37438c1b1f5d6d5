"""Read a map from a ROS map file, an image or a NumPy array."""

import os
import reprlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from PIL import Image, ImageOps
from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION

from safefilter._errors import ProblemError, UsageError, check_choice
from safefilter._problem.maps.map import Map, check_size
from safefilter._problem.maps.occupancy import SPACES
from safefilter._problem.parsing.keys import check_keys

_MOST_YAML_BYTES = 20_000
_IMAGE_FORMATS = ("PNG", "PPM", "BMP", "TIFF", "GIF", "JPEG")  # PPM covers ROS's .pgm
_OCCUPANCY = ("outside", "refine")
_PLACEMENT = ("resolution", "origin")
# As ROS's map saver writes them. It gives unknown pixels the grey 205.
_FREE_BELOW, _OCCUPIED_ABOVE, _UNKNOWN_GREY = 0.196, 0.65, 205


def read_map(source: str | os.PathLike[str], options: Mapping[str, Any]) -> Map:
    """See `Map.load`."""
    if not isinstance(source, str | os.PathLike):
        raise UsageError(f"expected the path of a map's file, not a {type(source).__name__}")
    path, options = Path(os.path.expanduser(source)), dict(options)
    with _reading(path):
        if path.suffix.lower() in (".yaml", ".yml"):
            if own := [key for key in _PLACEMENT if key in options]:
                raise ProblemError(f"a ROS map file sets its own {own[0]}")
            check_keys(options, (*_OCCUPANCY, "unknown"), required=())
            return _ros_map(path, options)
        if path.suffix.lower() != ".npy":
            check_keys(options, (*_PLACEMENT, *_OCCUPANCY, "unknown"), required=("resolution",))
            return Map.from_occupancy(_occupancy(path, options.pop("unknown", None), {}), **options)
        if "resolution" in options:
            check_keys(options, (*_PLACEMENT, *_OCCUPANCY), required=())
            return Map.from_occupancy(_array(path), **options)
        check_keys(options, ("ranges", "outside", "resolution"), required=("ranges",))
        return Map(_array(path), **options)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Name the file in any error."""
    try:
        if not os.path.isfile(path):
            raise ProblemError("it is not a file" if os.path.exists(path) else "no such file")
        yield
    except (OSError, ProblemError, UsageError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ProblemError(f"cannot load {str(path)[-200:]}: {reason}") from None


def _array(path: Path) -> np.ndarray:
    """Mapped into memory, so that its size can be checked before it is read."""
    with path.open("rb") as file:
        if file.read(6) != b"\x93NUMPY":
            raise ProblemError("it is not a NumPy array: write one with np.save")
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # Its header's parser raises many kinds.
        raise ProblemError(f"it is truncated, or not an array of numbers: {error}") from None


def _ros_map(path: Path, options: dict[str, Any]) -> Map:
    with path.open("rb") as file:
        text = file.read(_MOST_YAML_BYTES + 1)
    if len(text) > _MOST_YAML_BYTES:
        raise ProblemError(f"a ROS map file has a few lines, not over {_MOST_YAML_BYTES:,} bytes")
    try:
        # Every value stays text: no tag is acted on, and 5e-2 is not mistaken for a word.
        keys = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ProblemError(f"it is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(keys, dict):
        raise ProblemError("it is not a ROS map file, with an image, a resolution and an origin")
    check_keys(keys, keys, required=("image", *_PLACEMENT))
    if not isinstance(keys["image"], str):
        raise ProblemError("image must be the name of a file")
    if not isinstance(keys["origin"], list) or len(keys["origin"]) != 3:
        raise ProblemError("origin must be [x, y, yaw]")
    *origin, yaw = (_number("origin", item) for item in keys["origin"])
    if yaw:
        raise ProblemError(
            f"its origin has a yaw of {yaw:g}. Set that to 0, and rotate the map's arguments"
        )
    resolution = _number("resolution", keys["resolution"])
    with _reading(image := path.parent / keys["image"]):
        occupied = _occupancy(image, options.pop("unknown", None), keys)
    return Map.from_occupancy(occupied, resolution, origin, **options)


def _number(key: str, text: Any) -> float:
    try:
        if isinstance(text, str | Real) and np.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    raise ProblemError(f"{key}: expected a number, not {reprlib.repr(text)}")


def _occupancy(path: Path, unknown: str | None, ros: Mapping[str, Any]) -> np.ndarray:
    """An image's occupied pixels, by x and then y, as ROS's map server reads them."""
    unknown = "occupied" if unknown is None else unknown
    check_choice("unknown", unknown, SPACES)
    mode, negate = (reprlib.repr(ros.get(key, "")).strip("'").lower() for key in ("mode", "negate"))
    check_choice("mode", mode or "trinary", ("trinary", "scale", "raw"))
    check_choice("negate", negate or "0", ("0", "1", "false", "true"))
    free_below = _threshold(ros, "free_thresh", _FREE_BELOW)
    occupied_above = _threshold(ros, "occupied_thresh", _OCCUPIED_ABOVE)
    grey, alpha = _pixels(path, raw=mode == "raw")
    chance = grey / 255 if negate in ("1", "true") else 1 - grey / 255
    if mode == "raw":
        chance, alpha = grey / 100, alpha * (grey <= 100)
    occupied = (alpha > 127) & ((chance > occupied_above) | (chance == 1))
    # ROS 2 saves maps with a threshold under which its own grey for the unknown reads as free.
    free = (alpha == 255) & (chance < free_below) & (grey != _UNKNOWN_GREY) & ~occupied
    return (occupied if unknown == "free" else ~free)[::-1].T


def _threshold(ros: Mapping[str, Any], key: str, default: float) -> float:
    if not 0 <= (share := _number(key, ros.get(key, default))) <= 1:
        raise ProblemError(f"{key} is a probability from 0 to 1, not {share:g}")
    return share


def _check_scale(image: Image.Image, raw: bool) -> None:
    """Refuse an image whose numbers could be mistaken, which might turn a wall into free space."""
    tags, deep = getattr(image, "tag_v2", {}), image.mode.startswith("I")
    unusual = tags.get(BITSPERSAMPLE) != (16,) or tags.get(PHOTOMETRIC_INTERPRETATION) != 1
    if image.mode == "F" or (deep and tags and unusual):
        raise ProblemError(
            "its pixels have no plain scale from black to white. Save it as a PNG, or give its "
            "array to Map.from_occupancy"
        )
    # Pillow stretches a PGM to 255 if its decoder is told of another greatest value.
    stretched = any(
        codec.startswith("ppm") and options[-1] != 255
        for codec, _, _, options in getattr(image, "tile", ())
    )
    if raw and (deep or stretched):
        raise ProblemError("mode: raw needs an image of 8 bits, whose white is 255")


def _pixels(path: Path, raw: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's grey and its opacity, both from 0 to 255."""
    try:
        with (
            warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning),
            Image.open(path, formats=_IMAGE_FORMATS) as stored,
        ):
            check_size(stored.size)  # before any pixel is decoded
            _check_scale(stored, raw)
            image = ImageOps.exif_transpose(stored) or stored
            if image.mode.startswith("I"):  # sixteen bits
                grey = np.asarray(image, np.float32)
                return grey / 257, np.uint8(255) * (grey != image.info.get("transparency", -1))
            colours = np.asarray(image.convert("RGBA"))
    except Image.DecompressionBombError:
        raise ProblemError("the image is far past the limit on a map's size") from None
    except Image.UnidentifiedImageError:
        raise ProblemError(
            "it is not a PNG, PGM, BMP, TIFF, GIF or JPEG image, a ROS .yaml or a NumPy .npy file"
        ) from None
    except ProblemError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        raise ProblemError(f"the image is truncated or damaged: {error}") from None
    return colours[..., :3].mean(axis=-1, dtype=np.float32), colours[..., 3]
