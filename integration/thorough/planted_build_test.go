//go:build thorough

package thorough

import (
	"encoding/json"
	"fmt"
	"go/parser"
	"go/token"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

// bugVariable names the one bug that is on in a planted build.
const bugVariable = "PLANTED_BUG"

// switchFile is added to each package that has a patch.
const switchFile = `package %s

import "os"

var plantedBug = os.Getenv(%q)
`

// patch adds statements to a source file. It removes nothing, so several can share an anchor.
type patch struct {
	file  string // from the module's root
	after string // occurs once in the file, and ends where a statement may begin
	code  string // runs there while its bug is on
}

// plantedBuild is a directory of test binaries that have every bug, each behind a switch.
type plantedBuild string

// plant builds the tests of packages with bugs. It changes no file of the checkout.
func plant(t *testing.T, bugs []bug, packages ...string) plantedBuild {
	sources := map[string]string{}
	for _, b := range bugs {
		for _, p := range b.patches {
			p.apply(t, sources, b.name)
		}
	}
	dir := t.TempDir()
	args := []string{"go", "test", "-c", "-vet=off", "-overlay", writeOverlay(t, sources), "-o", dir}
	run(t, testkit.Root(), nil, append(args, packages...)...)
	return plantedBuild(dir)
}

// apply changes sources, which has the text of files by their paths.
func (p patch) apply(t *testing.T, sources map[string]string, bugName string) {
	path := filepath.Join(testkit.Root(), p.file)
	original := read(t, path)
	const moved = "the bug %q needs a new anchor: %s must have this text exactly once:\n%s"
	require.Equal(t, 1, strings.Count(original, p.after), moved, bugName, p.file, p.after)
	if sources[path] == "" {
		sources[path] = original
	}
	patched := fmt.Sprintf("%s\nif plantedBug == %q {\n%s\n}\n", p.after, bugName, p.code)
	sources[path] = strings.Replace(sources[path], p.after, patched, 1)

	file, err := parser.ParseFile(token.NewFileSet(), path, sources[path], parser.SkipObjectResolution)
	require.NoError(t, err, "the bug %q does not fit at its anchor", bugName)
	sources[filepath.Join(filepath.Dir(path), "planted.go")] = fmt.Sprintf(switchFile, file.Name.Name, bugVariable)
}

// writeOverlay returns the path of a file for the go command's -overlay.
func writeOverlay(t *testing.T, sources map[string]string) string {
	dir := t.TempDir()
	replace := map[string]string{}
	for path, source := range sources {
		replace[path] = filepath.Join(dir, fmt.Sprint(len(replace), "-", filepath.Base(path)))
		write(t, source, replace[path])
	}
	text, err := json.Marshal(map[string]any{"Replace": replace})
	require.NoError(t, err)
	write(t, string(text), dir, "overlay.json")
	return filepath.Join(dir, "overlay.json")
}

// test runs a binary with one bug on, or none if bugName is empty.
func (b plantedBuild) test(t *testing.T, bugName, binary string, flags ...string) (output string, passed bool) {
	args := append([]string{filepath.Join(string(b), binary), "-test.v", "-test.timeout=3m"}, flags...)
	out, err := command(t, testkit.Root(), []string{bugVariable + "=" + bugName}, args...).CombinedOutput()
	return string(out), err == nil
}
