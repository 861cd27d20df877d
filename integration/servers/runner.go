package servers

import (
	"context"
	"crypto/rand"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"syscall"

	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/client"
	"github.com/testcontainers/testcontainers-go"
)

// runner is one run of a server's program.
type runner interface {
	signal(syscall.Signal) error
	// kill ends the run with SIGKILL, waits, and leaves nothing of it.
	kill() error
	output() string
}

const label = "cached-test"

var runID = rand.Text()

// watchdog removes this run's containers, and kills the processes in its own
// group, when its input closes: that is, when this process ends, however it ends.
var watchdog = sync.OnceValues(func() (*watcher, error) {
	const script = `cat; ids=$(docker ps -aq --filter "label=$1") && [ -n "$ids" ] && docker rm -fv $ids; kill -KILL 0`
	cmd := exec.CommandContext(context.Background(), "sh", "-c", "trap '' HUP; "+script, "watchdog", label+"="+runID)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	return &watcher{cmd, input}, err
})

type watcher struct {
	*exec.Cmd
	input io.Closer // kept, or the garbage collector would close it
}

type process struct {
	*exec.Cmd
	log string
}

func startProcess(dir string, command []string, dog *watcher) (runner, error) {
	log, err := os.CreateTemp(dir, "log")
	if err != nil {
		return nil, err
	}
	defer log.Close() //nolint:errcheck // The process has its own descriptor.
	cmd := exec.CommandContext(context.Background(), command[0], command[1:]...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pgid: dog.Process.Pid}
	return &process{cmd, log.Name()}, cmd.Start()
}

func (p *process) signal(sig syscall.Signal) error { return p.Process.Signal(sig) }

func (p *process) kill() error {
	err := p.Process.Kill()
	_ = p.Wait() // It reports the kill.
	return err
}

func (p *process) output() string {
	text, err := os.ReadFile(p.log)
	return fmt.Sprintln(string(text), err)
}

type dockerRun struct{ testcontainers.Container }

var docker = sync.OnceValues(func() (*testcontainers.DockerClient, error) {
	return testcontainers.NewDockerClientWithOpts(context.Background())
})

// startContainer runs command on the host's network, so that servers can tell
// each other's addresses to clients, and keep them over a restart.
func startContainer(dir string, command []string, image string) (runner, error) {
	c, err := testcontainers.Run(context.Background(), image,
		testcontainers.WithEntrypoint(command...),
		testcontainers.WithLabels(map[string]string{label: runID}),
		testcontainers.WithLogger(quiet{}),
		testcontainers.WithConfigModifier(func(config *container.Config) {
			config.User = fmt.Sprintf("%d:%d", os.Getuid(), os.Getgid())
		}),
		testcontainers.WithHostConfigModifier(func(host *container.HostConfig) {
			host.NetworkMode, host.Binds = "host", []string{dir + ":" + dir}
		}),
	)
	return dockerRun{c}, err
}

type quiet struct{}

func (quiet) Printf(string, ...any) {}

func (d dockerRun) signal(sig syscall.Signal) error {
	api, err := docker()
	if err == nil {
		_, err = api.ContainerKill(context.Background(), d.GetContainerID(), client.ContainerKillOptions{Signal: strconv.Itoa(int(sig))})
	}
	return err
}

func (d dockerRun) kill() error {
	api, err := docker()
	if err == nil {
		_, err = api.ContainerRemove(context.Background(), d.GetContainerID(), client.ContainerRemoveOptions{Force: true, RemoveVolumes: true})
	}
	return err
}

func (d dockerRun) output() string {
	logs, err := d.Logs(context.Background())
	if err != nil {
		return err.Error()
	}
	defer logs.Close() //nolint:errcheck // It was only read.
	text, err := io.ReadAll(logs)
	return fmt.Sprintln(string(text), err)
}
