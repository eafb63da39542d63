package replication

import (
	"encoding/binary"
	"slices"

	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// minCodedBytes is the size from which a blob is coded. Below it, what coding saves
// is not worth a record at every site, and a read that needs several.
const minCodedBytes = 64 << 10

// Members are the nodes that owe a container something.
type Members struct {
	// Voters order its ops. Without a Layout, a majority of them must hold a blob.
	Voters []ident.Node
	// Holders are all who may owe something: the nodes of the Layout's Sites or, if
	// there is none, the voters and those about to be, who then keep every blob.
	Holders []ident.Node
	Layout  Layout
}

// Layout is where a container's policy puts its blobs.
type Layout struct {
	// Code is zero if each site keeps a copy. Otherwise site i keeps fragment i or,
	// of a small blob, the first Parity+1 sites keep a copy.
	Code erasure.Code
	// Sites has the nodes of each site, among which the blobs are shared out.
	Sites [][]ident.Node
	// Spares are other sites. They owe nothing, but may stand in for one that is down.
	Spares [][]ident.Node
}

// IsZero reports whether there is no layout, so that the voters keep everything.
func (l Layout) IsZero() bool { return len(l.Sites) == 0 }

// Debt is a form of a blob that a node has to keep.
type Debt struct {
	Node ident.Node
	Form erasure.Form
}

// Owed says what a node has to keep of a blob of some size, if anything. The nodes of
// a recipe count as having no size. Writing, following, repairing and collecting all
// go by this.
func (m Members) Owed(node ident.Node, blob chunk.Hash, blobBytes int64) (form erasure.Form, owed bool) {
	if m.Layout.IsZero() {
		return erasure.Form{}, m.holds(node)
	}
	return m.Layout.owed(node, blob, blobBytes)
}

// Debts lists all that is Owed of a blob.
func (m Members) Debts(blob chunk.Hash, blobBytes int64) (debts []Debt) {
	for _, node := range m.Holders {
		if form, owed := m.Owed(node, blob, blobBytes); owed {
			debts = append(debts, Debt{node, form})
		}
	}
	return debts
}

func (l Layout) owed(node ident.Node, blob chunk.Hash, blobBytes int64) (form erasure.Form, owed bool) {
	switch site := l.siteOf(node); {
	case site < 0 || keeper(l.Sites[site], blob) != node:
		return erasure.Form{}, false
	case l.coded() && blobBytes >= minCodedBytes:
		return erasure.Form{Code: l.Code, Index: uint8(site)}, true
	default:
		return erasure.Form{}, site < l.copies()
	}
}

func (l Layout) siteOf(node ident.Node) int {
	return slices.IndexFunc(l.Sites, func(site []ident.Node) bool { return slices.Contains(site, node) })
}

func (l Layout) coded() bool { return l.Code != erasure.Code{} }

// copies returns how many whole copies survive as much as the layout does.
func (l Layout) copies() int {
	if l.coded() {
		return int(l.Code.Parity) + 1
	}
	return len(l.Sites)
}

// keeper returns the node of a site that keeps a blob, or zero if it has none. It is
// rendezvous hashing, so a node that comes or goes moves only its own share.
func keeper(site []ident.Node, blob chunk.Hash) (best ident.Node) {
	var bestScore uint64
	for _, node := range site {
		// The finalizer of SplitMix64. Every node must agree on it, so it never changes.
		x := binary.LittleEndian.Uint64(blob[:]) + uint64(node)*0x9e3779b97f4a7c15
		x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
		x = (x ^ x>>27) * 0x94d049bb133111eb
		if x ^= x >> 31; best == 0 || x > bestScore {
			best, bestScore = node, x
		}
	}
	return best
}

func (m Members) majority() int { return len(m.Voters)/2 + 1 }

func (m Members) are(nodes []ident.Node) bool {
	return m.Layout.IsZero() && slices.Equal(m.Voters, nodes) && slices.Equal(m.Holders, nodes)
}

// voting returns those of some nodes that are voters, in order.
func (m Members) voting(nodes map[ident.Node]bool) []ident.Node {
	return slices.DeleteFunc(slices.Sorted(slices.Values(m.Voters)), func(n ident.Node) bool { return !nodes[n] })
}

// keepsAll reports whether a node owes every blob, whole.
func (m Members) keepsAll(node ident.Node) bool {
	l := m.Layout
	return m.holds(node) && (l.IsZero() || !l.coded() && len(l.Sites[l.siteOf(node)]) == 1)
}

// duty sums up what a node owes: while it stays the same, so does Owed for that node.
// It is zero if that is nothing.
func (m Members) duty(node ident.Node) uint64 {
	if !m.holds(node) {
		return 0
	}
	l := m.Layout
	terms := []byte{l.Code.Data, l.Code.Parity}
	if site := l.siteOf(node); site >= 0 {
		if l.coded() {
			terms = append(terms, byte(site))
		}
		for _, neighbour := range l.Sites[site] {
			if neighbour != node {
				terms = binary.LittleEndian.AppendUint64(terms, uint64(neighbour))
			}
		}
	}
	sum := chunk.Sum(terms)
	return binary.LittleEndian.Uint64(sum[:]) | 1
}

func (m Members) holds(node ident.Node) bool { return slices.Contains(m.Holders, node) }
