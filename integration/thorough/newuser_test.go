//go:build thorough

// Package thorough holds the checks that compile the project again, and so are
// too slow for make test. make thorough runs them.
package thorough

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/mod/module"
	"golang.org/x/mod/zip"

	"github.com/cached/cached/integration/servers"
	"github.com/cached/cached/internal/testkit"
)

const modulePath = "github.com/cached/cached"

func command(t *testing.T, dir string, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	return cmd
}

func run(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	out, err := command(t, dir, env, args...).CombinedOutput()
	require.NoError(t, err, "%v:\n%s", args, out)
	return strings.TrimSpace(string(out))
}

func read(t *testing.T, path ...string) string {
	text, err := os.ReadFile(filepath.Join(path...))
	require.NoError(t, err)
	return string(text)
}

func write(t *testing.T, text string, path ...string) {
	require.NoError(t, os.WriteFile(filepath.Join(path...), []byte(text), 0o600))
}

// user is somebody with an empty module, and an empty module cache.
type user struct {
	*testing.T
	dir string
	env []string
}

func newUser(t *testing.T, env ...string) user {
	u := user{t, t.TempDir(), slices.Concat(env, []string{
		"GOMODCACHE=" + t.TempDir(), "GOFLAGS=-modcacherw -trimpath -buildvcs=false", "GOSUMDB=off", "GOWORK=off",
	})}
	u.run("go", "mod", "init", "newuser")
	return u
}

func (u user) run(args ...string) string {
	u.Helper()
	return run(u.T, u.dir, u.env, args...)
}

// TestNewUser gets the last commit in each way that the README gives.
func TestNewUser(t *testing.T) {
	root := testkit.Root()
	// Other modules come from this machine's module cache, so the user needs no network.
	// These two fill it: tidy also wants what the tests of dependencies import.
	run(t, root, []string{"GOWORK=off"}, "go", "mod", "download")
	run(t, root, []string{"GOWORK=off"}, "go", "mod", "tidy", "-diff")
	others := "file://" + filepath.Join(run(t, root, nil, "go", "env", "GOMODCACHE"), "cache", "download")
	repository := t.TempDir()
	run(t, repository, nil, "git", "init", "-q", "-b", "main")
	run(t, repository, nil, "git", "pull", "-q", "--update-shallow", root, "HEAD")
	fromGit := []string{
		"GOPROXY=" + others, "GOPRIVATE=" + modulePath, "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://" + repository + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + modulePath,
	}

	t.Run("runs the example and installs the command from a git URL", func(t *testing.T) {
		bin := t.TempDir()
		u := newUser(t, append([]string{"GOBIN=" + bin}, fromGit...)...)
		url := u.runsTheExample("main")
		u.run("go", "install", modulePath+"/cmd/cached@main")
		assert.Contains(t, u.run(filepath.Join(bin, "cached"), "-backend", url, "get", "kittens", "tom"), "Tom, a tabby")
	})
	t.Run("runs the example from a module zip", func(t *testing.T) {
		proxy := t.TempDir()
		versions := filepath.Join(proxy, modulePath, "@v")
		require.NoError(t, os.MkdirAll(versions, 0o700))
		var archive strings.Builder
		require.NoError(t, zip.CreateFromVCS(&archive, module.Version{Path: modulePath, Version: "v0.1.0"}, repository, "HEAD", ""))
		write(t, archive.String(), versions, "v0.1.0.zip")
		write(t, read(t, repository, "go.mod"), versions, "v0.1.0.mod")
		write(t, `{"Version":"v0.1.0"}`, versions, "v0.1.0.info")
		newUser(t, "GOPROXY=file://"+proxy+","+others).runsTheExample("v0.1.0")
	})
	t.Run("keeps old versions of large modules", func(t *testing.T) { newUser(t, fromGit...).keepsOldVersions() })
	t.Run("imports every package with one replace line", func(t *testing.T) {
		newUser(t, "GOPROXY="+others).importsEveryPackage(repository)
	})
}

// runsTheExample runs the README's example in memory, and then on a Redis whose URL it returns.
func (u user) runsTheExample(version string) string {
	example := regexp.MustCompile("(?s)```go\n(.*?)```").FindStringSubmatch(read(u.T, testkit.Root(), "README.md"))[1]
	write(u.T, example, u.dir, "main.go")
	u.run("go", "get", modulePath+"@"+version)
	assert.Equal(u, "Tom, a tabby <nil>", u.run("go", "run", "."))
	u.linksOnlyWhatMemoryNeeds()

	redis := servers.Redis(u.T)
	url := "redis://" + redis.Addr()
	write(u.T, strings.NewReplacer("memory://", url, "import (", "import (\n_ \""+modulePath+"/redis\"").Replace(example), u.dir, "main.go")
	u.run("go", "get", modulePath+"/redis@"+version)
	assert.Equal(u, "Tom, a tabby <nil>", u.run("go", "run", "."))
	assert.Contains(u, redis.Do("GET", "kittens:tom"), "Tom, a tabby")
	return url
}

// linksOnlyWhatMemoryNeeds lists what is allowed, so that any client, YAML, OpenTelemetry or third-party JSON fails it.
func (u user) linksOnlyWhatMemoryNeeds() {
	modules := strings.Fields(u.run("go", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", "."))
	require.Contains(u, modules, modulePath)
	assert.Subset(u, []string{"newuser", modulePath, "github.com/maypok86/otter/v2", "github.com/klauspost/compress"}, modules)
	assert.NotContains(u, strings.Fields(u.run("go", "list", "-deps", ".")), "crypto/tls")
}

func (u user) keepsOldVersions() {
	old := map[string]string{
		// Any requirement at all would raise these.
		"github.com/prometheus/client_golang":           "v0.0.1",
		"go.opentelemetry.io/otel/exporters/prometheus": "v0.0.1",
		"go.opentelemetry.io/otel/sdk":                  "v0.0.1",
		"go.opentelemetry.io/otel/sdk/metric":           "v0.0.1",
		"github.com/testcontainers/testcontainers-go":   "v0.0.1",
		// These came out in the first half of 2025.
		"go.opentelemetry.io/otel":        "v1.36.0",
		"go.opentelemetry.io/otel/metric": "v1.36.0",
		"go.opentelemetry.io/otel/trace":  "v1.36.0",
		"google.golang.org/protobuf":      "v1.36.6",
	}
	for path, version := range old {
		// Only its number matters, so an empty module stands for that one version.
		empty := u.TempDir()
		write(u.T, "module "+path+"\n", empty, "go.mod")
		u.run("go", "mod", "edit", "-require", path+"@"+version, "-replace", path+"@"+version+"="+empty)
	}
	assert.NotContains(u, u.run("go", "get", modulePath+"@main"), "upgraded")
	for path, version := range old {
		assert.Equal(u, version, u.run("go", "list", "-m", "-f", "{{.Version}}", path), path)
	}
}

func (u user) importsEveryPackage(clone string) {
	var program strings.Builder
	program.WriteString("package main\n")
	for _, pkg := range []string{
		"", "/backend", "/backend/backendtest", "/cachedhttp", "/cachedotel", "/codec", "/codec/cbor", "/codec/fastjson",
		"/codec/protobuf", "/config", "/examples/filebackend", "/memcached", "/memory", "/noop", "/redis",
	} {
		fmt.Fprintf(&program, "import _ %q\n", modulePath+pkg)
	}
	write(u.T, program.String()+"func main() { print(`linked`) }\n", u.dir, "main.go")
	u.run("go", "mod", "edit", "-replace", modulePath+"="+clone)
	u.run("go", "mod", "tidy")
	assert.Equal(u, "linked", u.run("go", "run", "."))
}
