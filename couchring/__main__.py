from couchring.cli.main import main

main()
