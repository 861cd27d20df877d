//go:build thorough

package thorough

import (
	"encoding/json"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/internal/testkit"
)

// TestHistoryCheckFailsWithoutTheFence shows that the check can see what it is there for. It builds the history
// tests with the methods of testdata/unfenced, which leave one kind of write unordered with the loads under way.
func TestHistoryCheckFailsWithoutTheFence(t *testing.T) {
	root, dir, overlay := testkit.Root(), t.TempDir(), map[string]string{}
	unfence(t, overlay, filepath.Join(root, "internal", "load"), `Engine\[\w+\]`, "Write", "Invalidate")
	unfence(t, overlay, filepath.Join(root, "internal", "store", "tags"), "Book", "VersionsSince")
	text, err := json.Marshal(map[string]any{"Replace": overlay})
	require.NoError(t, err)
	write(t, string(text), dir, "overlay.json")
	run(t, root, nil, "go", "test", "-c", "-vet=off", "-overlay", filepath.Join(dir, "overlay.json"), "-o", dir, ".", "./integration")

	const replaced, marked = "that a write had already replaced", "that had already been marked stale"
	for place, test := range map[string]struct{ binary, name string }{
		"memory":    {"cached.test", "TestHistoryOfOneInstance"},
		"memcached": {"integration.test", "TestHistories/memcached"},
		"redis":     {"integration.test", "TestHistories/redis"},
	} {
		history := func(unfenced, mix string) (string, error) {
			out, err := command(t, root, []string{"UNFENCED=" + unfenced}, filepath.Join(dir, test.binary),
				"-test.v", "-test.run", test.name+"/^"+mix+"$").CombinedOutput()
			return string(out), err
		}
		t.Run(place+" passes with every fence", func(t *testing.T) {
			out, err := history("", "with(-tags-maxloads)?")
			require.NoError(t, err, out)
			assert.Contains(t, out, "--- PASS: "+test.name+"/with ")
		})
		for call, want := range map[string]struct{ mix, fault string }{
			"Set": {"with", replaced}, "SetMany": {"with", replaced}, "Unset": {"with", replaced}, "UnsetMany": {"with", replaced},
			"MarkStale": {"with", marked}, "InvalidateTags": {"with-tags-maxloads", replaced}, "MarkTagsStale": {"with-tags-maxloads", marked},
		} {
			t.Run(place+" fails without that of "+call, func(t *testing.T) {
				fault := regexp.MustCompile(want.fault + ": .* before " + call + " on")
				out, err := history(call, want.mix)
				for tries := 1; tries < 50 && !fault.MatchString(out); tries++ { // The write must meet a load, which is up to the scheduler.
					out, err = history(call, want.mix)
				}
				require.Error(t, err, out)
				assert.Regexp(t, fault, out)
			})
		}
	}
}

// unfence renames methods of a type in pkg to fenced…, and adds the file of testdata/unfenced that takes their place.
// It depends only on their names and signatures.
func unfence(t *testing.T, overlay map[string]string, pkg, receiver string, methods ...string) {
	files, err := filepath.Glob(filepath.Join(pkg, "*.go"))
	require.NoError(t, err)
	dir, renamed := t.TempDir(), 0
	for _, file := range files {
		source := read(t, file)
		for _, method := range methods {
			declaration := regexp.MustCompile(`(?m)^(func \(\w+ \*` + receiver + `\) )(` + method + `\()`)
			if declaration.MatchString(source) {
				source, renamed = declaration.ReplaceAllString(source, "${1}fenced$2"), renamed+1
				overlay[file] = filepath.Join(dir, filepath.Base(file))
				write(t, source, overlay[file])
			}
		}
	}
	require.Equal(t, len(methods), renamed, "%s no longer has the methods %v", pkg, methods)
	overlay[filepath.Join(pkg, "unfenced.go")], err = filepath.Abs(filepath.Join("testdata", "unfenced", filepath.Base(pkg), "unfenced.go"))
	require.NoError(t, err)
}
