from streamrul.cli.app import main

main()
