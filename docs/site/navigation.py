"""The site's navigation is read from the home page, which so stays plain Markdown.

Each heading there that has a table of pages is a group in the sidebar.
"""

import re
from pathlib import Path

PAGE_IN_FIRST_COLUMN = re.compile(r"(?m)^\| \[([^\]]+)\]\(([^)#]+)\.(?:md|ipynb)\) \|")


def add_sidebar(app, name, source):
    if name != app.config.root_doc:
        return
    for section in re.split(r"(?m)^## ", source[0])[1:]:
        if pages := PAGE_IN_FIRST_COLUMN.findall(section):
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            caption = section.partition("\n")[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"


def add_entrance(app, error):
    home = f"{app.config.root_doc}.html"
    if error is None:
        Path(app.outdir, "index.html").write_text(
            f'<!doctype html><meta http-equiv="refresh" content="0; url={home}">'
            f'<title>inarjax</title><a href="{home}">The manual</a>\n'
        )


def setup(app):
    app.connect("source-read", add_sidebar)
    app.connect("build-finished", add_entrance)
    return {"parallel_read_safe": True}
