from benchmarks.quality.scores import main

main()
