package config

import (
	"errors"
	"maps"
	"slices"
)

// fields are the keys that an object may have, each with what reads its value.
type fields map[string]func(value) error

// skip is the field of a key that is allowed, but whose value is not for it to read.
func skip(value) error { return nil }

// read passes each entry of the object v to its field.
func (f fields) read(v value) error {
	entries, err := v.entries(keyName)
	if err != nil {
		return err
	}
	return f.readEach(entries)
}

// readEach checks the key of an entry that is unset, and reads the others.
func (f fields) readEach(entries []value) error {
	for _, entry := range entries {
		read, err := f.find(entry)
		if err == nil && !entry.unset() {
			err = read(entry)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// find returns an entry's field, however its key is spelled.
func (f fields) find(entry value) (func(value) error, error) {
	if read := f[entry.key]; read != nil {
		return read, nil
	}
	name, err := choose("key", entry.key, slices.Sorted(maps.Keys(f)))
	switch {
	case err == nil:
	case f["password"] != nil && isNull(entry.node):
		// What looks like a key may be a piece of a password.
		entry.path = entry.parent
		err = errors.New("an unknown key has no value: quote a value that has a comma")
	case isExtension(entry.key):
		err = errors.New("unknown key: one that starts with x- belongs at the top level")
	}
	return f[name], entry.wrap(err)
}
