"""Results on disk: a manifest, and a journal of trials that survives any interruption."""

from evaluation.store.folder import Writer, load, open_writer
from evaluation.store.manifest import Manifest

__all__ = ["Manifest", "Writer", "load", "open_writer"]
