package testkit

import (
	"flag"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// RanApart runs a top-level test in a process of its own, in parallel with the tests of this one.
// It is for a test that measures the whole process, which must return at once if the result is true.
//
// Under -run, as in that other process, it returns false, and the test goes on as a serial one.
func RanApart(t *testing.T) bool {
	t.Helper()
	if flag.Lookup("test.run").Value.String() != "" {
		return false
	}
	t.Parallel()
	args := []string{"-test.v", "-test.run=^" + t.Name() + "$"}
	for _, name := range []string{"test.timeout", "test.skip", "test.gocoverdir"} {
		args = append(args, "-"+name+"="+flag.Lookup(name).Value.String())
	}
	self := exec.CommandContext(t.Context(), os.Args[0], args...) //nolint:gosec // It is this program.
	output, err := self.CombinedOutput()
	t.Logf("%s", output)
	require.NoError(t, err)
	if strings.Contains(string(output), "--- SKIP: "+t.Name()+" ") {
		t.SkipNow()
	}
	require.Contains(t, string(output), "--- PASS: "+t.Name()+" ")
	return true
}
