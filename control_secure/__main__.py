"""``python -m control_secure`` is ``control-secure``."""

from ._cli import main

if __name__ == "__main__":
    raise SystemExit(main())
