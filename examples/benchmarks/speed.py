"""Print every speed and memory ratio beside its target. Needs the bench extra."""

import argparse

import ntr_speed
import parametric_speed

PARTS = {"parametric": parametric_speed, "ntr": ntr_speed}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument("--only", choices=PARTS, help="one part")
    options = parser.parse_args(argv)
    for part in [options.only] if options.only else PARTS:
        for description, ratio, target in PARTS[part].measure(options.quick):
            print(f"{description:<82}{ratio:7.2f}  ({target})", flush=True)


if __name__ == "__main__":
    main()
