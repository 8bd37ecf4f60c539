/* Stands in for libFuzzer in the ordinary builds: gives a target each file that is named. */
#include "tests/fuzz/fuzz.h"

int main(int count, char **arguments)
{
    for (int i = 1; i < count; i++) {
        VKW_AUTO(vkw_buffer) input = {0};
        FUZZ_REQUIRE(vkw_file_read(arguments[i], 64 * VKW_MIB, &input, NULL) == VKW_OK);
        puts(arguments[i]);
        fflush(stdout);
        LLVMFuzzerTestOneInput(input.data, input.size);
    }
    return 0;
}
