from rigcal.cli.app import main

main()
