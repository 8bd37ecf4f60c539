/* Every command, in the order of the help. A line NAME stands for cli_NAME_command. This file is
 * included more than once, with different meanings of CLI_COMMAND. */
CLI_COMMAND(status)
CLI_COMMAND(apps)
CLI_COMMAND(help)
