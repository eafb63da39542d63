package members

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// verb is part of the stored format.
type verb uint8

const (
	join verb = iota + 1
	remove
	retain
)

type command struct {
	verb      verb
	member    Member
	retention string
	revision  uint64
}

func (cmd *command) code(c *codec.Codec) {
	switch codec.Uint(c, &cmd.verb); cmd.verb {
	case join:
		c.Fixed(cmd.member.Key[:])
		c.String(&cmd.member.Name)
		c.String(&cmd.member.Site)
	case remove:
		codec.Uint(c, &cmd.member.ID)
	case retain:
		c.String(&cmd.retention)
		codec.Uint(c, &cmd.revision)
	default:
		c.Require(false)
	}
}

// Join gives a key the next id, unless it has one, the name is taken or the ids have run out.
func Join(key Key, name, site string) []byte {
	return encode((&command{verb: join, member: Member{Key: key, Name: name, Site: site}}).code)
}

// Remove ends a membership, and frees its name.
func Remove(id ident.Node) []byte {
	return encode((&command{verb: remove, member: Member{ID: id}}).code)
}

// Retain sets the retention, unless that has changed since a revision.
func Retain(retention string, since uint64) []byte {
	return encode((&command{verb: retain, retention: retention, revision: since}).code)
}

// Apply is the rules. It passes over a command that is malformed, and stops at one that is newer.
func Apply(tx kv.Store, _ uint64, data []byte) error {
	var cmd command
	if err := decode(data, cmd.code); errors.Is(err, codec.ErrMalformed) {
		return nil
	} else if err != nil {
		return err
	}
	r, err := Read(tx)
	if err == nil && r.apply(cmd) {
		tx.Put(rollKey, encode(r.code))
	}
	return err
}

func (r *Roll) apply(cmd command) (changed bool) {
	switch m := cmd.member; cmd.verb {
	case join:
		_, joined := r.WithKey(m.Key)
		_, taken := r.Named(m.Name)
		if changed = !joined && !taken && r.Last() < ident.Last; changed {
			m.ID = r.Last() + 1
			r.All = append(r.All, m)
		}
	case remove:
		if changed = r.Member(m.ID).ID != 0; changed {
			r.All[m.ID-ident.First].Removed = true
		}
	case retain:
		if changed = cmd.revision == r.Revision; changed {
			r.Retention, r.Revision = cmd.retention, r.Revision+1
		}
	}
	return changed
}
