from benchmarks.paper.forbild import main

main()
