package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached/internal/wire"
)

const usage = `cached looks into a cache on memcached or Redis, and purges it.

Usage:
  cached -backend URL [FLAG...] VERB NAME [ARG...]
  cached -config FILE [FLAG...] VERB NAME [ARG...]

Verbs:
  inspect NAME KEY         say whether the key would be served, and why
  get NAME KEY             print its value
  keys NAME [PREFIX]       list its keys, or those that start with PREFIX (Redis only)
  unset NAME KEY...        remove keys
  stale NAME KEY...        have keys refreshed, and served meanwhile
  stale -tags NAME TAG...  the same for every entry with one of the tags
  invalidate NAME TAG...   make a miss of every entry with one of the tags
  clear NAME               remove all of the cache's keys (Redis only)
  ping [NAME]              read from every server
  check [NAME]             check the -config file, and connect to nothing
  check FILE               the same, with no -config

Flags go before NAME. For a key or a tag that spells a flag, put -- after NAME.
  -backend URL   the server, such as redis://host:6379/0 or memcached://a,b
  -config FILE   the service's config file, for its server and its options
  -prefix TEXT   the cache's Prefix, without which nothing of it is found
  -group NAME    the cache's Group, without which its tags are not found
  -replica-lag TIME
                 the cache's ReplicaLag, so that a lagging replica cannot undo a purge
  -json          print one JSON object
  -timeout TIME  the longest wait for one operation (default 5s)
  -yes           clear without asking
  -version       print the version
  -h             print this

Exit codes:
  0  done
  1  a server failed, a write may not have landed, or clear was declined
  2  bad arguments, URL or config file, or clear or keys on memcached
  3  inspect found no entry, or get found no value to serve
  4  the write landed, but near copies may not have been evicted
`

// verb is what the command can do, with the least and the most words that it takes, NAME included.
type verb struct {
	run         func(*command, context.Context) (report, error)
	takes       string
	least, most int
}

var verbs = map[string]verb{
	"inspect":    {(*command).inspect, "NAME KEY", 2, 2},
	"get":        {(*command).get, "NAME KEY", 2, 2},
	"keys":       {(*command).keys, "NAME, and PREFIX at most", 1, 2},
	"unset":      {(*command).unset, "NAME KEY...", 2, math.MaxInt},
	"stale":      {(*command).stale, "NAME KEY..., or -tags NAME TAG...", 2, math.MaxInt},
	"invalidate": {(*command).invalidate, "NAME TAG...", 2, math.MaxInt},
	"clear":      {(*command).clear, "NAME and no more", 1, 1},
	"ping":       {(*command).ping, "NAME at most", 0, 1},
	"check":      {(*command).check, "NAME at most", 0, 1},
}

// arguments is a command line that has been checked.
type arguments struct {
	url, file       string
	json, yes, tags bool
	version         bool
	timeout         time.Duration
	group           string
	prefix          *string // nil unless it is given, since an empty one overrides a file's
	replicaLag      time.Duration

	verb     verb
	verbName string
	name     string   // of the cache; empty if the verb lets it be left out
	operands []string // keys or tags
}

// errVersion is to -version what flag.ErrHelp is to -h.
var errVersion = errors.New("the version is asked for")

// parse quotes no word that it cannot place, since that may be a URL with a password.
func (a *arguments) parse(args []string) error {
	err := a.read(args)
	if a.version {
		return errVersion
	}
	if err == nil {
		err = a.validate()
	}
	if err == nil || errors.Is(err, flag.ErrHelp) {
		return err
	}
	return badInput(fmt.Errorf("%w (see cached -h)", err))
}

func (a *arguments) read(args []string) error {
	flags := flag.NewFlagSet("cached", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.StringVar(&a.url, "backend", "", "")
	flags.StringVar(&a.file, "config", "", "")
	flags.StringVar(&a.group, "group", "", "")
	flags.Func("prefix", "", func(text string) error {
		a.prefix = &text
		return nil
	})
	flags.BoolVar(&a.version, "version", false, "")
	flags.DurationVar(&a.replicaLag, "replica-lag", 0, "")
	flags.BoolVar(&a.json, "json", false, "")
	flags.BoolVar(&a.yes, "yes", false, "")
	flags.BoolVar(&a.tags, "tags", false, "")
	flags.DurationVar(&a.timeout, "timeout", 5*time.Second, "")

	args, err := afterFlags(flags, args)
	if err != nil {
		return err
	}
	if len(args) > 0 {
		a.verbName = args[0]
	}
	var known bool
	a.verb, known = verbs[a.verbName]
	if a.verbName == "help" {
		return flag.ErrHelp
	}
	if !known {
		return fmt.Errorf("want one of the verbs %s", strings.Join(slices.Sorted(maps.Keys(verbs)), ", "))
	}
	if args, err = afterFlags(flags, args[1:]); err != nil {
		return err
	}
	words := 0
	if len(args) > 0 {
		if a.verb.most == 1 {
			a.operands, err = afterFlags(flags, args[1:]) // There is no key to mistake for a flag.
		} else {
			a.operands, err = operands(flags, args[1:])
		}
		a.name = args[0]
		words = 1 + len(a.operands)
	}
	switch {
	case err != nil:
		return err
	case words < a.verb.least || words > a.verb.most:
		return fmt.Errorf("%s takes %s", a.verbName, a.verb.takes)
	case words > 0 && a.verbName == "check" && a.file == "":
		a.file, a.name = a.name, "" // check FILE
	case words > 0 && !wire.ValidName(a.name):
		return errors.New("a cache's NAME is not empty and has no colon: give the name and the key as two words")
	}
	return nil
}

func afterFlags(flags *flag.FlagSet, args []string) ([]string, error) {
	err := flags.Parse(args)
	if err != nil && strings.ContainsAny(err.Error(), "/@") {
		err = errors.New("a flag is unknown, or has a bad value")
	}
	return flags.Args(), err
}

// operands never obeys a word, since a key may come from anyone. It refuses one that spells
// a flag, which would otherwise be written to as a key while the flag had no effect.
func operands(flags *flag.FlagSet, words []string) ([]string, error) {
	if len(words) > 0 && words[0] == "--" {
		return words[1:], nil
	}
	for _, word := range words {
		if word == "--" {
			return nil, errors.New("put -- straight after NAME, before every key or tag")
		}
		name, _, _ := strings.Cut(strings.TrimLeft(word, "-"), "=")
		if strings.HasPrefix(word, "-") && (flags.Lookup(name) != nil || name == "h" || name == "help") {
			return nil, fmt.Errorf("put -%s before NAME, or put -- after NAME if it is a key or a tag", name)
		}
	}
	return words, nil
}

func (a *arguments) validate() error {
	switch {
	case a.url != "" && a.file != "":
		return errors.New("both -backend and -config are given: choose one")
	case a.verbName == "check" && a.file == "":
		return errors.New("check needs -config FILE")
	case a.url == "" && a.file == "":
		return errors.New("no server is named: give -backend URL or -config FILE")
	case strings.Contains(a.file, "://"):
		return errors.New("want a config file, not a URL: a URL goes after -backend")
	case a.tags && a.verbName != "stale":
		return errors.New("-tags goes with stale alone: to remove entries by tag, use invalidate")
	case a.timeout <= 0:
		return errors.New("-timeout must be above 0")
	case a.replicaLag < 0:
		return errors.New("-replica-lag must be 0 or more")
	case strings.Contains(a.group, ":"):
		return errors.New("-group takes a name with no colon")
	}
	return nil
}
