from fourdct.cli.main import main

main()
