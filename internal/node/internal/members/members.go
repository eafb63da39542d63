// Package members is what a directory in buckets has in the place of a cluster's epoch:
// who its nodes are, and its retention. It is one record, changed by commands in the log.
// A command may be applied twice, and however late.
package members

import (
	"errors"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// version is the first byte of the record, and of each command.
const version = 1

var (
	rollKey = []byte("roll")

	errNewer = errors.New("the directory's members were written by a newer release: upgrade FluidFS")
)

// Key is a random number by which a node that is joining finds itself.
type Key [16]byte

// Member is a node that has joined. One that is removed stays, so that its id is not given again.
type Member struct {
	ID         ident.Node
	Key        Key
	Name, Site string
	Removed    bool
}

func (m *Member) code(c *codec.Codec) {
	codec.Uint(c, &m.ID)
	c.Fixed(m.Key[:])
	c.String(&m.Name)
	c.String(&m.Site)
	c.Bool(&m.Removed)
}

// Roll is the state.
type Roll struct {
	All []Member // by id, from ident.First
	// Retention is empty for the default. Revision counts its changes.
	Retention string
	Revision  uint64
}

func (r *Roll) code(c *codec.Codec) {
	codec.Slice(c, &r.All, (*Member).code)
	c.String(&r.Retention)
	codec.Uint(c, &r.Revision)
}

// Read returns the roll in a state.
func Read(state kv.Reader) (r Roll, _ error) {
	data, found, err := state.Get(rollKey)
	if !found || err != nil {
		return r, err
	}
	err = decode(data, r.code)
	return r, err
}

// Last is the highest id that has been given out.
func (r Roll) Last() ident.Node { return ident.Node(len(r.All)) }

// Member is zero for an id that has not been given out.
func (r Roll) Member(id ident.Node) Member {
	if id < ident.First || id > r.Last() {
		return Member{}
	}
	return r.All[id-ident.First]
}

// Removed reports whether a node has left for good.
func (r Roll) Removed(id ident.Node) bool { return r.Member(id).Removed }

// Present returns the members that have not been removed.
func (r Roll) Present() []Member {
	return slices.DeleteFunc(slices.Clone(r.All), func(m Member) bool { return m.Removed })
}

// Named returns the present member that has a name.
func (r Roll) Named(name string) (Member, bool) {
	return r.find(func(m Member) bool { return m.Name == name && !m.Removed })
}

// WithKey returns the member that joined with a key.
func (r Roll) WithKey(key Key) (Member, bool) {
	return r.find(func(m Member) bool { return m.Key == key })
}

func (r Roll) find(match func(Member) bool) (Member, bool) {
	if i := slices.IndexFunc(r.All, match); i >= 0 {
		return r.All[i], true
	}
	return Member{}, false
}

func encode(fields func(*codec.Codec)) []byte { return codec.Append([]byte{version}, fields) }

func decode(data []byte, fields func(*codec.Codec)) error {
	switch {
	case len(data) == 0:
		return codec.ErrMalformed
	case data[0] > version:
		return errNewer
	}
	return codec.Decode(data[1:], fields)
}
