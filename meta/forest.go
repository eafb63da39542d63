package meta

import (
	"maps"
	"slices"
	"sync"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// Forest is a node's replicas, by container. Its methods read one replica at a
// time, so they see no single moment of the whole namespace.
type Forest struct {
	mu       sync.RWMutex
	replicas map[ident.Container]*Replica
	changed  chan struct{}
	follows  func(ident.Container) bool

	// Those of a forest that Through has made.
	base *Forest
	read func(ident.Container, func(Tree) error) error
}

// NewForest returns a forest with no replicas.
func NewForest() *Forest {
	return &Forest{replicas: map[ident.Container]*Replica{}, changed: make(chan struct{})}
}

// Through returns a forest of the same containers that only reads, and does so by a
// function: one that shows views, say.
func (f *Forest) Through(read func(ident.Container, func(Tree) error) error) *Forest {
	return &Forest{base: f, read: read}
}

// SetFollows says which containers the node keeps up with, if not all. Horizon passes
// over the others.
func (f *Forest) SetFollows(follows func(ident.Container) bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.follows = follows
}

func (f *Forest) ignores(c ident.Container) bool {
	f.mu.RLock()
	follows := f.follows
	f.mu.RUnlock()
	return follows != nil && !follows(c)
}

// Replica returns a container's, which it makes if there is none.
func (f *Forest) Replica(c ident.Container) *Replica {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.replicas[c] == nil {
		f.replicas[c] = NewReplica()
		f.signal()
	}
	return f.replicas[c]
}

// Find returns a container's replica, or nil.
func (f *Forest) Find(c ident.Container) *Replica {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.replicas[c]
}

// Drop closes a container's replica and forgets it. Nothing may advance it afterwards.
func (f *Forest) Drop(c ident.Container) {
	f.mu.Lock()
	r := f.replicas[c]
	if r != nil {
		delete(f.replicas, c)
		f.signal()
	}
	f.mu.Unlock()
	if r != nil {
		r.Close()
	}
}

// Close drops every replica.
func (f *Forest) Close() {
	for _, c := range f.Containers() {
		f.Drop(c)
	}
}

func (f *Forest) signal() {
	close(f.changed)
	f.changed = make(chan struct{})
}

// Containers lists those that have a replica, in order.
func (f *Forest) Containers() []ident.Container {
	if f.base != nil {
		return f.base.Containers()
	}
	f.mu.RLock()
	defer f.mu.RUnlock()
	return slices.Sorted(maps.Keys(f.replicas))
}

// Changed returns a channel that is closed when a replica is next made or dropped.
func (f *Forest) Changed() <-chan struct{} {
	f.mu.RLock()
	defer f.mu.RUnlock()
	return f.changed
}

// Read is Replica.Read. A container that has no replica reads as empty.
func (f *Forest) Read(c ident.Container, read func(Tree) error) error {
	if f.read != nil {
		return f.read(c, read)
	}
	if r := f.Find(c); r != nil {
		return r.Read(read)
	}
	return read(Tree{kv.NewOverlay(nil)})
}

// from is Read for a function that returns something.
func from[T any](f *Forest, c ident.Container, read func(Tree) (T, error)) (v T, err error) {
	err = f.Read(c, func(t Tree) (err error) {
		v, err = read(t)
		return err
	})
	return v, err
}
