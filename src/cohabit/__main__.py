from cohabit.cli.main import main

main()
