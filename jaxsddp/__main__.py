from jaxsddp.cli import main

main()
