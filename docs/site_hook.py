"""Lay the MkDocs site out as the checkout is, so that one relative link works in both."""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PUBLISHED = "*.md", "CITATION.cff", "data/README.md", "conf/**/*", "docs/**/*", "experiments/**/*"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    themes = [file for file in files if file.src_dir != config.docs_dir]
    paths = [path for pattern in PUBLISHED for path in ROOT.glob(pattern) if path.is_file()]
    names = [str(path.relative_to(ROOT)) for path in paths if path.suffix != ".pyc"]
    places = str(ROOT), config.site_dir, config.use_directory_urls
    return Files([*themes, *(File(name, *places) for name in names)])
