"""Writes a data file, and loads a model that reads it."""

import rarelang


def load(folder, content, arguments='"amount"', name="claims.csv"):
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    (folder / "model.rare").write_text(
        f'param claims = data("{name}", {arguments})\nestimate m = expect(sum(claims))', encoding="utf-8"
    )
    return rarelang.load(folder / "model.rare")


def column(folder, content, arguments='"amount"', name="claims.csv"):
    """The values, and all the warnings as one text."""
    model = load(folder, content, arguments, name)
    return model.params["claims"], "\n".join(model.warnings)
