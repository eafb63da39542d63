package hc

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/codec"
)

const maxRetentionBytes = 256

// ErrDurability is wrapped by every refusal of a Durability that the cluster's
// sites cannot meet.
var ErrDurability = errors.New("cannot keep the container's content")

// Durability says how a container's content is kept: as Copies, or as Data and
// Parity fragments, each at a site of its own. If it is zero, the voters keep it.
// Consensus only chooses the sites.
type Durability struct {
	Copies, Data, Parity uint8
	// At names the sites, with commas between. If it is empty, any will do.
	At string
}

func (d *Durability) fields(c *codec.Codec) {
	codec.Uint(c, &d.Copies)
	codec.Uint(c, &d.Data)
	codec.Uint(c, &d.Parity)
	c.String(&d.At)
}

func (d Durability) width() int { return int(d.Copies) + int(d.Data) + int(d.Parity) }

// Sites returns those that At names.
func (d Durability) Sites() []string {
	return strings.FieldsFunc(d.At, func(r rune) bool { return r == ',' })
}

func (d Durability) String() string {
	switch d.Copies {
	case 0:
		return fmt.Sprintf("%d+%d fragments", d.Data, d.Parity)
	case 1:
		return "1 copy"
	}
	return fmt.Sprintf("%d copies", d.Copies)
}

// keepers chooses, among some nodes, the sites for content that is now at present.
// A site keeps its place in the list if it can, and so the fragments that it has.
// Of the others home comes first, and then those with the most nodes up.
func (r roster) keepers(d Durability, present []string, home string) ([]string, error) {
	known := r.sites()
	free := slices.Clone(known)
	slices.SortStableFunc(free, func(a, b string) int {
		rank := func(site string) []int {
			return []int{
				oneIf(slices.Contains(present, site)), oneIf(site == home),
				r.count(func(s *seat) bool { return s.site == site && s.health >= up }),
			}
		}
		return slices.Compare(rank(b), rank(a))
	})
	if named := d.Sites(); len(named) > 0 {
		if i := slices.IndexFunc(named, func(site string) bool { return r.at(site) == 0 }); i >= 0 {
			return nil, fmt.Errorf("%w at the unknown site %q: the sites with core nodes are %q", ErrDurability, named[i], known)
		}
		free = slices.DeleteFunc(free, func(site string) bool { return !slices.Contains(named, site) })
	}
	if len(free) < d.width() {
		return nil, fmt.Errorf("%w as %s, each at a site of its own, when the sites for it are %q: add a core node at another site, or ask for fewer", ErrDurability, d, free)
	}
	var sites []string
	stays := func(i int) bool { return i < min(len(present), d.width()) && slices.Contains(free, present[i]) }
	spare := slices.DeleteFunc(slices.Clone(free), func(site string) bool {
		i := slices.Index(present, site)
		return i >= 0 && stays(i)
	})
	for i := range d.width() {
		if stays(i) {
			sites = append(sites, present[i])
		} else {
			sites, spare = append(sites, spare[0]), spare[1:]
		}
	}
	return sites, nil
}

// keepersFor chooses the sites for a policy that asker asks for.
func (l *layout) keepersFor(p Policy, present []string, asker Node) ([]string, error) {
	if len(p.Retention) > maxRetentionBytes {
		return nil, fmt.Errorf("the retention takes more than %d bytes: give a shorter one", maxRetentionBytes)
	}
	asker, _ = l.Node(asker.ID)
	return l.eligible(Placement{}).keepers(p.Durability, present, cmp.Or(p.Site, asker.Site))
}

// canKeep explains why some nodes cannot keep what is now at a site, if they cannot.
func (l *layout) canKeep(rest roster, site string) error {
	for _, c := range l.Containers {
		if !slices.Contains(c.Keepers, site) || rest.at(site) > 0 {
			continue
		}
		if _, err := rest.keepers(c.Policy.Durability, c.Keepers, ""); err != nil {
			remedy := "there or at a new site"
			if c.Policy.Durability.At != "" {
				remedy = "there"
			}
			return fmt.Errorf("this is the last core node at %q, which container %d needs for its %s: first add a node %s, or change that with `fluidctl container set`",
				site, c.ID, c.Policy.Durability, remedy)
		}
	}
	return nil
}

// replaceKeepers edits a new epoch, so that other sites take the place of those
// that have no core node left. Where there is none, the place stays empty.
func (e Epoch) replaceKeepers() {
	var staying roster
	for i, c := range e.Containers {
		if len(c.Keepers) == 0 {
			continue
		}
		if staying == nil {
			staying = survey(e, nil).eligible(Placement{})
		}
		if sites, err := staying.keepers(c.Policy.Durability, c.Keepers, ""); err == nil {
			e.Containers[i].Keepers = sites
		}
	}
}
