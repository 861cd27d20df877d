package servers

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"sync"
	"testing"

	"github.com/testcontainers/testcontainers-go"
)

// sourceVariable chooses where servers come from: official, debian or process.
const sourceVariable = "CACHED_TEST_SERVERS"

// images are the images of the two programs. With none, they run as local processes.
type images map[string]string

var (
	official = images{memcached: "memcached:1.6", redisServer: "redis:7"}
	debian   = images{memcached: "cached-test/memcached:debian", redisServer: "cached-test/redis-server:debian"}

	//go:embed images.sh
	buildScript string

	source = sync.OnceValues(chooseSource)
)

// Source describes where the servers come from.
func Source(t testing.TB) string {
	t.Helper()
	if from := need(t); from != nil {
		return "containers of " + from[memcached] + " and " + from[redisServer]
	}
	return "local processes"
}

// need skips a test that can have no servers, or fails it in CI.
func need(t testing.TB) images {
	t.Helper()
	from, err := source()
	if err == nil {
		return from
	}
	message := "no servers: install Docker, or the programs memcached and redis-server: " + err.Error()
	if os.Getenv("CI") != "" || os.Getenv(sourceVariable) != "" {
		t.Fatal(message)
	}
	t.Skip(message)
	return nil
}

func chooseSource() (images, error) {
	// The reaper is an image too. The watchdog does its job.
	if err := os.Setenv("TESTCONTAINERS_RYUK_DISABLED", "true"); err != nil {
		return nil, err
	}
	switch choice := os.Getenv(sourceVariable); choice {
	case "official":
		return official, official.ensure(official.pull)
	case "debian":
		return debian, debian.ensure(build)
	case "process":
		return nil, findPrograms()
	case "":
		return firstSource()
	default:
		return nil, fmt.Errorf("%s is %q: want official, debian or process", sourceVariable, choice)
	}
}

func firstSource() (images, error) {
	// Containers use the host's network, which Docker Desktop offers only as a setting.
	if runtime.GOOS != "linux" && findPrograms() == nil {
		return nil, nil
	}
	for _, ready := range []images{official, debian} {
		if ready.ensure(nil) == nil {
			return ready, nil
		}
	}
	if official.ensure(official.pull) == nil {
		return official, nil
	}
	dockerErr := debian.ensure(build)
	if dockerErr == nil {
		return debian, nil
	}
	if err := findPrograms(); err != nil {
		return nil, errors.Join(dockerErr, err)
	}
	return nil, nil
}

// ensure calls obtain, if there is one, unless Docker has the images already.
func (i images) ensure(obtain func(context.Context) error) error {
	ctx := context.Background()
	docker, err := testcontainers.NewDockerProvider()
	if err != nil {
		return err
	}
	defer docker.Close() //nolint:errcheck // It only drops idle connections.
	if err := docker.Health(ctx); err != nil {
		return err
	}
	for _, image := range i {
		if _, err := docker.Client().ImageInspect(ctx, image); err != nil {
			if obtain == nil {
				return err
			}
			return obtain(ctx)
		}
	}
	return nil
}

// pull tries once, where testcontainers would retry for minutes.
func (i images) pull(ctx context.Context) error {
	for _, image := range i {
		if err := run(ctx, "docker", "pull", "-q", image); err != nil {
			return err
		}
	}
	return nil
}

func build(ctx context.Context) error {
	return run(ctx, "bash", "-c", buildScript)
}

func run(ctx context.Context, program string, args ...string) error {
	if out, err := exec.CommandContext(ctx, program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, out)
	}
	return nil
}

func findPrograms() error {
	_, memcachedErr := exec.LookPath(memcached)
	_, redisErr := exec.LookPath(redisServer)
	return errors.Join(memcachedErr, redisErr)
}
