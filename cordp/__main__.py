from cordp.cli import main

main()
