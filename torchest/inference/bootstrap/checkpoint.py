"""A file from which an interrupted bootstrap resumes.

Format 1 is a NumPy archive of `format`, `description` (JSON), `signature`, `coef` and `status`.
"""

import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from torchest.engine.model import Draws
from torchest.errors import InputError

FORMAT = 1
_FIELDS = ("format", "description", "signature", "coef", "status")
# In standard errors. Another device or number of threads changes the last digits.
_SAME_FIT = 1e-7


@dataclass(frozen=True)
class Saved:
    description: dict[str, object]
    signature: np.ndarray
    draws: Draws

    def check(self, path: Path, description: dict[str, object], signature: np.ndarray) -> None:
        """Refuse to continue another run. `signature [rows, p]` starts with standard errors."""
        differences = [
            key for key, value in description.items() if self.description.get(key) != value
        ]
        if not differences and not is_same_fit(self.signature, signature):
            differences = ["data"]
        if differences:
            raise InputError(
                f"The checkpoint {str(path)!r} was made for other data or another model: it "
                f"differs in {', '.join(differences)}. Delete it, or name another file."
            )


def is_same_fit(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether two signatures differ by rounding only."""
    return bool((np.abs(left - right) <= _SAME_FIT * right[0] + 1e-12 * np.abs(right)).all())


def load(path: Path) -> Saved | None:
    """None if there is no file yet."""
    if not path.exists():
        if not path.parent.is_dir():
            raise InputError(f"The checkpoint's folder {str(path.parent)!r} does not exist.")
        return None
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            if (version := int(archive["format"])) == FORMAT:
                _, description, signature, coef, status = (archive[name] for name in _FIELDS)
                draws = Draws(torch.from_numpy(coef), torch.from_numpy(status))
                return Saved(json.loads(str(description)), signature, draws)
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{str(path)!r} is not a bootstrap checkpoint, or is damaged. Name another file."
        ) from error
    raise InputError(
        f"The checkpoint {str(path)!r} has format {version}. Upgrade torchest to read it."
    )


def save(path: Path, saved: Saved) -> None:
    """A kill at any moment leaves either the old file or the new one."""
    partial = path.with_name(f"{path.name}.partial")
    with partial.open("wb") as file:
        np.savez(
            file,
            format=FORMAT,
            description=json.dumps(saved.description),
            signature=saved.signature,
            coef=saved.draws.coef.numpy(),
            status=saved.draws.status.numpy(),
        )
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
