"""Users' files in and out."""

from lipjax.formats.models.load_save import load, save

__all__ = ["load", "save"]
