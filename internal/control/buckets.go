package control

// Bucket is one of those that keep a directory which has no cluster.
type Bucket struct {
	URL string `json:"url"`
	// Up says that it can be used, as far as the last request showed. Fault says why not.
	Up        bool    `json:"up"`
	Fault     string  `json:"fault,omitempty"`
	RTTMillis float64 `json:"rtt_ms"`
	// LacksBytes is the content that it has yet to be filled in with.
	LacksBytes int64 `json:"lacks_bytes"`

	// These count from this node's start, with the tries that failed.
	Requests      Requests `json:"requests"`
	SentBytes     uint64   `json:"sent_bytes"`
	ReceivedBytes uint64   `json:"received_bytes"`
}

// Requests are counted by the kinds that stores charge for.
type Requests struct {
	Get    uint64 `json:"get"`
	Put    uint64 `json:"put"`
	Delete uint64 `json:"delete"`
	List   uint64 `json:"list"`
}
