package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// An action names its directory by number. So that it can be told with the path that
// it had then, each name that a directory loses is kept under the stamp of that loss.

func (s Stamp) formerKey(dir Ino) []byte { return formerNames.key(uint64(dir), s.Epoch, s.Count) }

// keepFormerNames goes backwards, so that of an op's several moves the first is kept.
func keepFormerNames(store kv.Writer, actions []Action) {
	for i := len(actions) - 1; i >= 0; i-- {
		if a := actions[i]; a.Type == TypeDir && (a.Verb == Renamed || a.Verb == Removed) {
			was := a.At
			if a.Verb == Renamed {
				was = a.From
			}
			store.Put(a.Position.Stamp.formerKey(a.At.Ino), codec.Encode(was.code))
		}
	}
}

// PlaceAt returns the name that a directory or a graft had once the actions up to a
// stamp were done or, if it had none then, the next that it got.
func (t Tree) PlaceAt(dir Ino, then Stamp) (Link, error) {
	next, err := collect(t, formerNames.key(uint64(dir)), then.next().formerKey(dir), 1, func(key, value []byte) (was Link, err error) {
		err = decode(key, value, was.code)
		return was, err
	})
	if len(next) > 0 || err != nil {
		return append(next, Link{})[0], err
	}
	n, err := t.record(dir)
	return linkOf(dir, n.Parent, n.name), err
}

// Mark is how far a container's history has been read.
type Mark struct {
	Generation uint64
	Stamp      Stamp // of the last action
}

// Code lists the mark's fields.
func (m *Mark) Code(c *codec.Codec) {
	codec.Uint(c, &m.Generation)
	m.Stamp.code(c)
}

// Mark returns the end of the history.
func (t Tree) Mark() (Mark, error) {
	in, infoErr := t.info()
	h, err := t.head()
	return Mark{in.Generation, h.lastPage}, errors.Join(infoErr, err)
}

// ActionsAfter returns the next actions, at least limit of them if there are so many.
// Those of one op are never parted. It returns ErrNotFound if a failover has cut the
// mark from the history, or what follows it has expired.
func (t Tree) ActionsAfter(m Mark, limit int) ([]Action, error) {
	in, infoErr := t.info()
	h, headErr := t.head()
	r, err := t.Register()
	if err := errors.Join(infoErr, headErr, err); err != nil || m.Stamp.Compare(r.cut.lastPage) < 0 {
		return nil, orRefusal(err, ErrNotFound)
	}
	if in.Generation > m.Generation && m.Stamp != r.cut.lastPage {
		last, err := t.actions(in.Container, Position{Stamp: m.Stamp}, m.Stamp, 1)
		if len(last) == 0 {
			return nil, orRefusal(err, ErrNotFound)
		}
	}
	return t.actions(in.Container, Position{m.Stamp, in.Container}, h.lastPage, limit)
}
