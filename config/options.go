package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	"github.com/cached/cached/internal/coder"
)

// As in the Node.js package, a bare number is seconds, but milliseconds for a timeout.
var (
	signedSeconds = duration(time.Second)
	seconds       = notNegative(signedSeconds)
	milliseconds  = notNegative(duration(time.Millisecond))
	count         = notNegative(integer)
)

var codecs = map[string]codec.Codec{
	"json": codec.JSON, "fastjson": fastjson.Codec, "cbor": cbor.Codec, "raw": codec.Raw,
}

// codecNamed finds protobuf only in a program that imports it, so that no other links its module.
func codecNamed(word string) (codec.Codec, error) {
	name, err := choose("codec", word, append(slices.Sorted(maps.Keys(codecs)), "protobuf"))
	if err != nil || codecs[name] != nil {
		return codecs[name], err
	}
	if registered, ok := coder.Lookup(name); ok {
		return registered, nil
	}
	return nil, fmt.Errorf(`codec %s needs import _ "github.com/cached/cached/codec/%[1]s"`, name)
}

// mode also takes a boolean, which is what a YAML 1.1 tool makes of a bare off or on.
func mode(text string) (cached.Mode, error) {
	if on, err := boolean(text); err == nil {
		if on {
			return cached.ModeOn, nil
		}
		return cached.ModeOff, nil
	}
	var m cached.Mode
	if m.UnmarshalText([]byte(text)) != nil {
		return m, errors.New("want on, shadow or off")
	}
	return m, nil
}

var errNoGroup = errors.New(`want a group's name, or "" for no group`)

// groupName refuses a word that is meant as no group, but would name one.
func groupName(text string) (string, error) {
	switch {
	case meansNone(text):
		return "", errNoGroup
	case strings.Contains(text, ":"):
		return "", errors.New("a group's name must not have a colon")
	}
	return text, nil
}

var errNoPrefix = errors.New(`want a prefix such as "staging:", or "" for no prefix`)

// keyPrefix refuses a word that is meant as no prefix, but would be one.
func keyPrefix(text string) (string, error) {
	if meansNone(text) {
		return "", errNoPrefix
	}
	return text, nil
}

func meansNone(text string) bool {
	return slices.Contains([]string{"false", "no", "off", "none", "null"}, strings.ToLower(text))
}

// readSection applies the entries of the top level, or of one cache, to o.
func readSection(entries []value, o *cached.Options, backends *backends, more fields) error {
	options := optionFields(o)
	entries, err := liftDefaults(entries, options)
	if err != nil {
		return err
	}
	all := fields{"defaults": skip, "backend": func(v value) (err error) {
		o.URL, err = backends.url(v)
		return err
	}}
	maps.Copy(all, options)
	maps.Copy(all, more)
	return all.readEach(entries)
}

// liftDefaults puts the options under defaults beside it, so that both places
// follow one rule for what is repeated and what overrides a merged key.
func liftDefaults(entries []value, options fields) ([]value, error) {
	var lifted []value
	for _, entry := range entries {
		lifted = append(lifted, entry)
		if keyName(entry.key) != "defaults" {
			continue
		}
		defaults, err := entry.entries(keyName)
		if err != nil {
			return nil, err
		}
		for _, option := range defaults {
			if _, err := options.find(option); err != nil {
				return nil, err
			}
			option.origin = entry.origin.below(option.origin)
			lifted = append(lifted, option)
		}
	}
	return strongest(lifted, keyName)
}

func optionFields(o *cached.Options) fields {
	return fields{
		"freshFor":      into(&o.FreshFor, seconds),
		"expire":        into(&o.Expire, seconds),
		"timeout":       into(&o.Timeout, milliseconds),
		"staleIfError":  into(&o.StaleIfError, seconds),
		"notFoundFor":   into(&o.NotFoundFor, seconds),
		"jitter":        into(&o.Jitter, share),
		"loadTimeout":   into(&o.LoadTimeout, signedSeconds),
		"retryAfter":    into(&o.RetryAfter, signedSeconds),
		"maxRefreshes":  into(&o.MaxRefreshes, count),
		"maxLoads":      into(&o.MaxLoads, count),
		"softTimeout":   into(&o.SoftTimeout, seconds),
		"standbyFor":    into(&o.StandbyFor, seconds),
		"version":       into(&o.Version, word),
		"copy":          into(&o.Copy, boolean),
		"compressAbove": into(&o.CompressAbove, count),
		"lease":         into(&o.Lease, seconds),
		"codec":         into(&o.Codec, codecNamed),
		"replicaLag":    into(&o.ReplicaLag, seconds),
		"audit":         into(&o.Audit, share),
		"mode":          into(&o.Mode, mode),
		"group": func(v value) error {
			if isNull(v.node) {
				return v.wrap(errNoGroup)
			}
			return into(&o.Group, groupName)(v)
		},
		"prefix": func(v value) error {
			if isNull(v.node) {
				return v.wrap(errNoPrefix)
			}
			return into(&o.Prefix, keyPrefix)(v)
		},
		"tags": func(v value) (err error) {
			o.Tags, err = v.texts(asText)
			return err
		},
		"hold": fields{
			"max":       into(&o.Hold.Max, integer),
			"fetches":   into(&o.Hold.Fetches, count),
			"ownResult": into(&o.Hold.OwnResult, boolean),
			"ownError":  into(&o.Hold.OwnError, boolean),
		}.read,
		"near": fields{
			"maxEntries": into(&o.Near.MaxEntries, count),
			"for":        into(&o.Near.For, seconds),
		}.read,
	}
}
