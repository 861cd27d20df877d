// Package filebackend is a fifth backend, which keeps each entry in a file.
// It shows what a backend needs: four methods, and a scheme if it wants one.
// It is an example: it has no bound, and leaves expired files where they are.
package filebackend

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cached/cached/backend"
)

func init() {
	backend.Register("file", func(url string) (backend.Backend, error) {
		_, dir, _ := strings.Cut(url, "://")
		return Dir(dir), os.MkdirAll(dir, 0o700)
	})
}

// Dir is a backend in a directory. A file holds its expiry in Unix milliseconds, or 0, and then its value.
type Dir string

// path hashes the key, since any string is one and none may collide or leave the directory.
func (d Dir) path(key string) string {
	return filepath.Join(string(d), fmt.Sprintf("%x", sha256.Sum256([]byte(key))))
}

// Get implements [backend.Backend].
func (d Dir) Get(_ context.Context, key string) (value []byte, found bool, err error) {
	data, err := os.ReadFile(d.path(key))
	expiry, n := binary.Varint(data)
	if err != nil || n <= 0 || (expiry != 0 && time.Now().UnixMilli() > expiry) {
		return nil, false, unlessMissing(err)
	}
	return data[n:], true, nil
}

// Set implements [backend.Backend]. It renames a whole file into place, so no reader sees a part.
func (d Dir) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	var expiry int64
	if ttl < 0 {
		return d.Delete(ctx, key)
	} else if ttl > 0 {
		expiry = time.Now().Add(ttl).UnixMilli()
	}
	file, err := os.CreateTemp(string(d), "new")
	if err != nil {
		return err
	}
	_, err = file.Write(append(binary.AppendVarint(nil, expiry), value...))
	if err = errors.Join(err, file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return os.Rename(file.Name(), d.path(key))
}

// Delete implements [backend.Backend].
func (d Dir) Delete(_ context.Context, key string) error {
	return unlessMissing(os.Remove(d.path(key)))
}

// Close implements [backend.Backend].
func (Dir) Close() error { return nil }

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
