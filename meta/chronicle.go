package meta

import (
	"errors"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/kv"
)

// actionsPerPage is when a page is closed; an op's actions are never parted.
const actionsPerPage = 128

// page is some actions of one command, stored under the stamp of the last. So a
// batch of ops costs one record, and not one each.
type page struct {
	previous Stamp // of the page before, since a store can only be read forwards
	actions  []Action
}

func (p *page) code(c *codec.Codec) {
	p.previous.code(c)
	var before Action
	codec.Slice(c, &p.actions, func(a *Action, c *codec.Codec) {
		a.code(c, before)
		before = *a
	})
}

func (s Stamp) pageKey() []byte { return pages.key(s.Epoch, s.Count) }

// head is where a container's history has got to.
type head struct {
	now      Stamp // every action to come is after it
	lastPage Stamp
}

func (h *head) code(c *codec.Codec) {
	h.now.code(c)
	h.lastPage.code(c)
}

func (t Tree) head() (h head, err error) {
	err = t.readOptional(heads.key(), h.code)
	return h, err
}

// Stamp returns the container's logical time.
func (t Tree) Stamp() (Stamp, error) {
	h, err := t.head()
	return h.now, err
}

// chronicle is a container's history while a command is applied.
type chronicle struct {
	head
	saved   head
	actions []Action
}

// room returns where an op can gather its actions without allocating.
func (c *chronicle) room() []Action { return c.actions[len(c.actions):] }

func (c *chronicle) add(store kv.Writer, actions []Action) {
	if len(actions) == 0 {
		return
	}
	keepFormerNames(store, actions)
	c.now, c.actions = actions[0].Position.Stamp, append(c.actions, actions...)
	if len(c.actions) >= actionsPerPage {
		c.turn(store)
	}
}

func (c *chronicle) turn(store kv.Writer) {
	p := page{c.lastPage, c.actions}
	c.lastPage, c.actions = c.actions[len(c.actions)-1].Position.Stamp, c.actions[:0]
	store.Put(c.lastPage.pageKey(), codec.Encode(p.code))
}

func (c *chronicle) save(store kv.Writer) {
	if len(c.actions) > 0 {
		c.turn(store)
	}
	if c.head != c.saved {
		store.Put(heads.key(), codec.Encode(c.code))
	}
}

func decodePage(in ident.Container, key, value []byte) (p page, err error) {
	err = decode(key, value, p.code)
	for i := range p.actions {
		p.actions[i].Position.Container = in
	}
	return p, err
}

// actions returns at least limit of those after a position and up to a stamp, if
// there are so many.
func (t Tree) actions(in ident.Container, after Position, through Stamp, limit int) (list []Action, err error) {
	scanErr := t.Scan(pages.key(), after.Stamp.pageKey(), func(key, value []byte) bool {
		var p page
		p, err = decodePage(in, key, value)
		for _, a := range p.actions {
			if a.Position.Stamp.Compare(through) > 0 {
				return false
			} else if a.Position.Compare(after) > 0 {
				list = append(list, a)
			}
		}
		return err == nil && len(list) < limit
	})
	return list, errors.Join(scanErr, err)
}

// page returns the one that ends at a stamp, or an empty one.
func (t Tree) page(in ident.Container, last Stamp) (page, error) {
	value, found, err := t.Get(last.pageKey())
	if !found {
		return page{}, err
	}
	return decodePage(in, last.pageKey(), value)
}
