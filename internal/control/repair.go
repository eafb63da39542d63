package control

import "context"

// Finding is what is wrong with one file.
type Finding struct {
	// Path is the file's first, or its last if it has been removed. It is empty if the
	// namespace is too broken to tell.
	Path Path   `json:"path"`
	Kind Damage `json:"kind"`
	// Old says that it concerns only what is kept as history: earlier versions, or a removed file.
	Old bool `json:"old"`
	// Bytes is how much content it concerns.
	Bytes  int64  `json:"bytes"`
	Detail string `json:"detail"`
}

// Damage is a kind of finding.
type Damage string

// The kinds, from the worst.
const (
	BadMetadata Damage = "bad_metadata"
	Lost        Damage = "lost"      // no node can supply some of the content
	Unchecked   Damage = "unchecked" // only nodes that did not answer may be able to
	BelowPolicy Damage = "below_policy"
)

// Checked sums up a check.
type Checked struct {
	// Sound says that all was checked, and nothing was found.
	Sound    bool  `json:"sound"`
	Files    int64 `json:"files"`
	Versions int64 `json:"versions"`
	// These count the findings of each kind.
	BadMetadata int64 `json:"bad_metadata"`
	Lost        int64 `json:"lost"`
	Unchecked   int64 `json:"unchecked"`
	BelowPolicy int64 `json:"below_policy"`
	// Warnings say what was left out.
	Warnings []string `json:"warnings"`
}

// Deficit is one reason why a container is below its policy.
type Deficit struct {
	Container Path   `json:"container"`
	Cause     Cause  `json:"cause"`
	Node      string `json:"node,omitempty"`
	// Bytes is how much content the node has yet to rebuild its share of, if it has counted.
	Bytes int64 `json:"bytes,omitempty"`
}

// Cause is why a container is below its policy.
type Cause string

// The causes. All but the first are about a node that owes the container something.
const (
	TooFewSites Cause = "too_few_sites"
	NodeDown    Cause = "down"
	Rebuilding  Cause = "rebuilding"
	Waiting     Cause = "waiting" // for content that only nodes out of reach may have
	ContentLost Cause = "lost"
)

// Check checks what is at or under path, or everything if that is empty. Unlike other
// progress, none that has a Finding is skipped.
func (c *Client) Check(ctx context.Context, path string, progress func(Progress)) (Checked, error) {
	if path == "" {
		return post[Checked](ctx, c, "check", request{Path: "/"}, progress)
	}
	return postPath[Checked](ctx, c, "check", path, progress)
}
