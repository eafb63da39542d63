package pool

import "github.com/fluidfs/fluidfs/meta"

// Foothold lowers a position to the oldest that an op which is carried here builds on. It
// returns once no crash can take this node's states back behind where they are.
func (p *Pool) Foothold(at meta.Forte) (meta.Forte, error) {
	at, err := p.oldest(at)
	if err != nil {
		return at, err
	}
	return at, p.db.Sync()
}

func (p *Pool) oldest(at meta.Forte) (meta.Forte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.state == nil {
		return at, ErrGone
	}
	for origin, r := range p.runs {
		if origin == p.self {
			continue
		}
		first, err := p.cursorIn(origin, r.applied, r.last).peek() // an origin's ops ascend
		if err != nil {
			return at, err
		} else if first != nil && first.Op.Forte.Compare(at) < 0 {
			at = first.Op.Forte
		}
	}
	return at, nil
}
