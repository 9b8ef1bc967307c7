import sys

from benchmarks.gpu.survey import main

sys.exit(main())
