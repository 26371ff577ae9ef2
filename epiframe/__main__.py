"""`python -m epiframe`"""

from epiframe.cli import main

if __name__ == "__main__":
    main()
