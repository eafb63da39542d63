package buckettest

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/http"
	"regexp"
	"strings"
)

var authorization = regexp.MustCompile(`^AWS4-HMAC-SHA256 Credential=([^/]+)/([^,]+), ?SignedHeaders=([^,]+), ?Signature=(\w+)$`)

// authenticate checks a request as it arrived, by Signature Version 4. It shares
// no code with the signer, and takes any region.
func authenticate(r *http.Request, body []byte) (status int, code string) {
	parts := authorization.FindStringSubmatch(r.Header.Get("Authorization"))
	if parts == nil {
		return http.StatusForbidden, "AccessDenied"
	}
	id, scope, signed, signature := parts[1], parts[2], parts[3], parts[4]
	if id != KeyID {
		return http.StatusForbidden, "InvalidAccessKeyId"
	}
	var headers strings.Builder
	for name := range strings.SplitSeq(signed, ";") {
		value := r.Header.Get(name)
		if name == "host" {
			value = r.Host
		}
		fmt.Fprintf(&headers, "%s:%s\n", name, value)
	}
	digest := func(data []byte) string { return fmt.Sprintf("%x", sha256.Sum256(data)) }
	query := strings.ReplaceAll(r.URL.Query().Encode(), "+", "%20")
	canonical := strings.Join([]string{r.Method, r.URL.EscapedPath(), query, headers.String(), signed, digest(body)}, "\n")
	date := r.Header.Get("X-Amz-Date")
	sum := []byte("AWS4" + SecretKey)
	for _, step := range append(strings.Split(scope, "/"), strings.Join([]string{"AWS4-HMAC-SHA256", date, scope, digest([]byte(canonical))}, "\n")) {
		mac := hmac.New(sha256.New, sum)
		mac.Write([]byte(step))
		sum = mac.Sum(nil)
	}
	if hex.EncodeToString(sum) != signature {
		return http.StatusForbidden, "SignatureDoesNotMatch"
	}
	return http.StatusOK, ""
}
