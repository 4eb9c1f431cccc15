from bayes_iohmm.cli.app import main

main()
