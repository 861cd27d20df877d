package coder

import (
	"sync"

	"github.com/cached/cached/codec"
)

var registry sync.Map

// Register lets a config file name c, while package config links none of its modules.
func Register(name string, c codec.Codec) { registry.Store(name, c) }

// Lookup returns the codec that was registered under name.
func Lookup(name string) (codec.Codec, bool) {
	found, _ := registry.Load(name)
	c, ok := found.(codec.Codec)
	return c, ok
}
