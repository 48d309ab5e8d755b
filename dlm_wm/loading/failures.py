"""Explaining a model's failure to load or to run."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import transformers

from dlm_wm.errors import WatermarkError, first_line
from dlm_wm.loading import hub
from dlm_wm.loading.profiles import Profile

# What code raises when it was written for another release of a library. A missing file or a full GPU raises others.
_VERSION_ERRORS = (ImportError, AttributeError, TypeError, KeyError)


@contextmanager
def loading(name: str, profile: Profile) -> Iterator[None]:
    try:
        yield
    except WatermarkError:
        raise
    except Exception as error:  # remote code raises what it likes
        if trouble := hub.trouble(error):
            raise WatermarkError(f"Cannot load the model {name}: {trouble}") from error
        fix = remedy(error, profile) or "Check the name or folder."
        raise WatermarkError(f"Cannot load the model {name}: {described(error)}. {fix}") from error


@contextmanager
def running(profile: Profile) -> Iterator[None]:
    """An error that we cannot explain passes as it is."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, WatermarkError) and (fix := remedy(error, profile)):
            raise WatermarkError(f"The model failed: {described(error)}. {fix}") from error
        raise


def described(error: Exception) -> str:
    """A KeyError's message is only the key."""
    return f"{type(error).__name__}: {first_line(error)}"


def remedy(error: Exception, profile: Profile) -> str | None:
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return "Try a smaller --batch-size or --dtype, or --device-map auto to use every GPU."
    missing = isinstance(error, ModuleNotFoundError) and not (error.name or "").startswith("transformers")
    if missing or "requires the following packages" in str(error):
        return "The model's own code needs that package: install it."
    if isinstance(error, _VERSION_ERRORS) or "does not recognize this architecture" in str(error):
        return wrong_version(profile)
    return None


def wrong_version(profile: Profile) -> str | None:
    """What to install, if the transformers here is not among those that the profile names."""
    named = [(int(major), int(minor)) for major, minor in re.findall(r"(\d+)\.(\d+)[.\d]*", profile.transformers)]
    if not named or (named[0] <= release() and (release() <= named[-1] or "later" in profile.transformers)):
        return None
    fix = f': in dlm-wm\'s folder, run pip install ".[{profile.extra}]"' if profile.extra else ""
    return f"It needs transformers {profile.transformers}, and {transformers.__version__} is installed{fix}."


def release() -> tuple[int, ...]:
    return tuple(map(int, transformers.__version__.split(".")[:2]))
