"""The simulation studies behind the manual's figures: ``make validate [ONLY=module]``."""

from tests.reporting import main

if __name__ == "__main__":
    main("tests.validation", "study_")
