package cached

import (
	"fmt"
	"reflect"
)

// copyOf returns a value that shares nothing with value, if the cache is to copy.
func (c *Cache[V]) copyOf(value V) (V, error) {
	if !c.opts.Copy {
		return value, nil
	}
	clone, err := c.clone(value)
	if err != nil {
		var zero V
		return zero, named(c.name, fmt.Errorf("copy: %w", err))
	}
	return clone, nil
}

func (c *Cache[V]) clone(value V) (clone V, err error) {
	defer recoverAs(&err)
	if any(value) == nil || isNilPointer(value) {
		return value, nil
	}
	for _, receiver := range []any{value, &value} {
		if cloner, ok := receiver.(interface{ Clone() V }); ok {
			return cloner.Clone(), nil
		}
	}
	data, err := marshal(c.opts.Codec, value)
	if err == nil {
		err = unmarshal(c.opts.Codec, data, &clone)
	}
	return clone, err
}

func isNilPointer(value any) bool {
	v := reflect.ValueOf(value)
	return v.Kind() == reflect.Pointer && v.IsNil()
}
