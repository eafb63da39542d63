package node

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/fluidfs/fluidfs/hc"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/erasure"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
	"github.com/fluidfs/fluidfs/replication"
)

// amended returns a policy with some parts changed.
func amended(p hc.Policy, a control.Amendment) (_ hc.Policy, err error) {
	if a.AutoFailover != nil {
		p.AutoFailover = *a.AutoFailover
	}
	if a.Retention != nil {
		if p.Retention, err = storedRetention(*a.Retention); err != nil {
			return p, err
		}
	}
	if a.Durability != nil {
		p.Durability, err = parseDurability(*a.Durability)
	}
	return p, err
}

// storedRetention is empty for the default.
func storedRetention(asked string) (string, error) {
	retention, err := meta.ParseRetention(asked)
	if err != nil || asked == "" || asked == "default" {
		return "", err
	}
	return retention.String(), nil
}

// parseDurability refuses what no cluster could meet. The root quorum sees to what this one cannot.
func parseDurability(asked control.Durability) (d hc.Durability, err error) {
	width := asked.Copies
	switch {
	case asked.Copies != 0 && asked.Erasure != "":
		return d, errors.New("--copies and --erasure are two ways of keeping content: give one of the two")
	case asked.Copies < 0 || asked.Copies > erasure.MaxWidth:
		return d, fmt.Errorf("--copies %d will not do: ask for 1 to %d", asked.Copies, erasure.MaxWidth)
	case asked.Erasure != "":
		code, err := parseCode(asked.Erasure)
		if err != nil {
			return d, err
		}
		d.Data, d.Parity, width = code.Data, code.Parity, code.Width()
	}
	if d.Copies = uint8(asked.Copies); asked.At == "" {
		return d, nil
	}
	if width == 0 {
		return d, errors.New("--at says where the copies or fragments go: give --copies or --erasure with it")
	}
	sites := slices.Sorted(strings.SplitSeq(asked.At, ","))
	for i, site := range sites {
		if err := checkName("--at", site); err != nil {
			return d, err
		}
		if i > 0 && site == sites[i-1] {
			return d, fmt.Errorf("--at names %q twice, and each copy or fragment needs a site of its own: name different ones", site)
		}
	}
	if len(sites) != width {
		return d, fmt.Errorf("--at must name one site for each of the %s, and it names %d: name %d, or leave it out", d, len(sites), width)
	}
	d.At = strings.Join(sites, ",")
	return d, nil
}

func parseCode(text string) (erasure.Code, error) {
	k, m, _ := strings.Cut(text, "+")
	data, dataErr := strconv.ParseUint(k, 10, 8)
	parity, parityErr := strconv.ParseUint(m, 10, 8)
	code := erasure.Code{Data: uint8(data), Parity: uint8(parity)}
	if dataErr != nil || parityErr != nil || !code.Valid() {
		return code, fmt.Errorf("--erasure %q will not do: write K+M, as in 2+1, with at least 2 data fragments and 1 of parity, and at most %d in all", text, erasure.MaxWidth)
	}
	return code, nil
}

func describeDurability(d hc.Durability) control.Durability {
	described := control.Durability{Copies: int(d.Copies), At: d.At}
	if d.Data > 0 {
		described.Erasure = erasure.Code{Data: d.Data, Parity: d.Parity}.String()
	}
	return described
}

// layoutOf says which nodes keep a container's content under its policy. One that
// is leaving owes nothing any more, so that the others take over its share.
func layoutOf(epoch *hc.Epoch, c hc.Container) (l replication.Layout) {
	if len(c.Keepers) == 0 {
		return l
	}
	nodes := map[string][]ident.Node{}
	for _, node := range epoch.Nodes {
		if !node.Edge && !node.Leaving {
			nodes[node.Site] = append(nodes[node.Site], node.ID)
		}
	}
	d := c.Policy.Durability
	l.Code = erasure.Code{Data: d.Data, Parity: d.Parity}
	for _, site := range c.Keepers {
		l.Sites = append(l.Sites, nodes[site])
		delete(nodes, site)
	}
	if d.At == "" { // content that is meant for certain sites is left at no others
		for _, site := range slices.Sorted(maps.Keys(nodes)) {
			l.Spares = append(l.Spares, nodes[site])
		}
	}
	return l
}
