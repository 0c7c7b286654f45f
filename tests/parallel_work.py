"""Work for other processes, which import this module and so should find it light."""

import os
import sys
import time


class FussyError(Exception):
    def __init__(self, first, second):  # so it does not unpickle
        super().__init__(f"{first} and {second}")


def work(item):
    match item:
        case "raise":
            raise ValueError("no good")
        case "fussy":
            raise FussyError(1, 2)
        case "exit":
            sys.exit(3)
        case "die":
            os._exit(7)
        case "lambda":
            return lambda: 0
        case "hang":
            time.sleep(600)
        case "pid":
            return os.getpid()
        case ("hang once", mark):
            if not mark.exists():
                mark.write_text(f"{os.getpid()}\n", encoding="ascii")
                time.sleep(600)
            return "second try"
    return item**0.5
