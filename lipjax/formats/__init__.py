"""Users' files in and out."""

from lipjax.formats.models import load, save

__all__ = ["load", "save"]
