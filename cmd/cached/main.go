// Command cached looks into a cache on memcached or Redis, and purges it, with
// no need of the cache's Go type:
//
//	cached -backend URL inspect NAME KEY
//	cached -config FILE unset NAME KEY
//
// Run it with -h for every verb. docs/command.md is its manual.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/redis/go-redis/v9/logging"

	"github.com/cached/cached"
)

// The exit codes, which scripts rely on.
const (
	exitOK         = 0
	exitFailed     = 1
	exitBadInput   = 2
	exitMiss       = 3
	exitNotEvicted = 4
)

func main() {
	// Every failure is reported once, as the command's own error.
	logging.Disable()
	slog.SetDefault(slog.New(slog.DiscardHandler))

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	code := run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

// command is one run of the program.
type command struct {
	arguments
	stdin  io.Reader
	stdout io.Writer
	stderr io.Writer
	notes  []string
	said   int // how many of the notes are on stderr
}

// note adds something that the operator should know beside the result.
func (c *command) note(text string) { c.notes = append(c.notes, text) }

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	c := &command{stdin: stdin, stdout: stdout, stderr: stderr}
	var result report
	err := c.parse(args)
	switch {
	case errors.Is(err, flag.ErrHelp):
		_, err = io.WriteString(stdout, usage)
		return exitCode(err)
	case errors.Is(err, errVersion):
		result, err = thisBuild(), nil
	case err == nil:
		result, err = c.verb.run(c, ctx)
	}
	return exitCode(c.print(stdout, result, err))
}

// build is the report of -version.
type build struct {
	Version string `json:"version"`
	Go      string `json:"go"`
	outcome
}

func thisBuild() *build {
	var version string
	if info, ok := debug.ReadBuildInfo(); ok {
		version = info.Main.Version
	}
	return &build{Version: cmp.Or(version, "(devel)"), Go: runtime.Version()}
}

func (r *build) lines() []string { return []string{"cached " + r.Version + " " + r.Go} }

// exitError is an error with an exit code other than exitFailed.
type exitError struct {
	error
	code int
}

func badInput(err error) error { return exitError{err, exitBadInput} }

func exitCode(err error) int {
	switch exit, ok := errors.AsType[exitError](err); {
	case err == nil:
		return exitOK
	case ok:
		return exit.code
	case errors.Is(err, cached.ErrTooLarge): // The command writes no value, so it is a key or a tag.
		return exitBadInput
	}
	return exitFailed
}
