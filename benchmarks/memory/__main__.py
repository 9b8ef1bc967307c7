from benchmarks.memory.steps import main

main()
