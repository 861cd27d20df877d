package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/cached/cached"
)

// rowKey is a loader's key. The other calls spell it out, so both must come to the same entry.
type rowKey struct {
	Tenant string
	ID     int
}

func (k rowKey) name() string { return fmt.Sprintf("%s:%d", k.Tenant, k.ID) }

func rowOf(key string) rowKey {
	tenant, id, _ := strings.Cut(key, ":")
	return rowKey{Tenant: tenant, ID: must(strconv.Atoi(id))}
}

func converted[From, To any](keys []From, convert func(From) To) []To {
	all := make([]To, len(keys))
	for i, key := range keys {
		all[i] = convert(key)
	}
	return all
}

func rekeyed[From, To comparable, V any](byKey map[From]V, convert func(From) To) map[To]V {
	all := map[To]V{}
	for key, value := range byKey {
		all[convert(key)] = value
	}
	return all
}

func (in *instance) produceRow(ctx context.Context, key rowKey) (string, error) {
	return in.produceOne(ctx, key.name())
}

func (in *instance) produceRows(ctx context.Context, keys []rowKey) (map[rowKey]string, error) {
	values, err := in.produce(ctx, converted(keys, rowKey.name))
	if failures, ok := errors.AsType[cached.KeyErrors[string]](err); ok {
		err = cached.KeyErrors[rowKey](rekeyed(failures, rowOf))
	}
	return rekeyed(values, rowOf), err
}

func loadRows(ctx context.Context, loader *cached.Loader[rowKey, string], keys []string) (map[string]string, error) {
	values, err := loader.LoadMany(ctx, converted(keys, rowOf))
	return rekeyed(values, rowKey.name), err
}

// damagedRow is the error of the one key that it names.
type damagedRow string

func (d damagedRow) Error() string { return "row " + string(d) + " is damaged" }
func (d damagedRow) Unwrap() error { return errOrigin }

// keyErrorsOf returns the keys that failed for themselves, and whether no other error is joined to theirs.
func keyErrorsOf(err error) (failures map[string]error, alone bool) {
	if byRow, ok := errors.AsType[cached.KeyErrors[rowKey]](err); ok {
		failures = rekeyed(byRow, rowKey.name)
	} else {
		failures, _ = errors.AsType[cached.KeyErrors[string]](err)
	}
	for ; err != nil; err = errors.Unwrap(err) {
		switch err.(type) { //nolint:errorlint // errors.As would look into a join.
		case cached.KeyErrors[rowKey], cached.KeyErrors[string]:
			return failures, true
		}
	}
	return failures, false
}

// checkKeyErrors checks that a row's error went to its own key alone. It takes that key's value out of values:
// one that comes beside its error was never in the cache, and any other call that gets it is at fault.
func (in *instance) checkKeyErrors(c *call, values map[string]string, err error) {
	failures, _ := keyErrorsOf(err)
	if len(failures) == 0 {
		failures = map[string]error{"": err}
		if !c.many {
			failures = map[string]error{c.keys[0]: err}
		}
	}
	for key, err := range failures {
		row, damaged := errors.AsType[damagedRow](err)
		if !damaged {
			continue
		}
		delete(values, key)
		if string(row) != key || !slices.Contains(c.keys, key) {
			in.report(safety, "a key's error was not that key's answer", string(row), in.now(),
				"%s on instance %d got for %q: %v", c.method, in.id, key, err)
		}
	}
}
