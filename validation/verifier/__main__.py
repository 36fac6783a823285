"""The verifier's command line."""

from __future__ import annotations

import sys

from qrgap.validation.verifier.certificate_file import verify
from qrgap.validation.verifier.core import NotProved
from qrgap.validation.verifier.reading import Malformed, read_json


def main(arguments: list[str]) -> int:
    """Verify the one file that the arguments name, print the verdict, and return the status."""
    if len(arguments) != 1 or arguments[0] in ("-h", "--help"):
        print("Usage: python -I verifier.py CERTIFICATE.json", file=sys.stderr)
        return 2
    try:
        print(*verify(read_json(arguments[0])), sep="\n")
    except NotProved as error:
        print(f"Error: {arguments[0]} is not proved: {error}.", file=sys.stderr)
        return 1
    except (Malformed, MemoryError) as error:
        reason = str(error) or "it does not fit in memory"
        print(f"Error: {arguments[0]} is not a usable certificate: {reason}.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
