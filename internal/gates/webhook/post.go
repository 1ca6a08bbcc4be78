// Package webhook tells other services about pushes, signed as Standard Webhooks specifies.
package webhook

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"packd/internal/base/version"
	"packd/internal/config"
)

// MessageID is the same for every attempt to deliver one message.
type MessageID string

// client follows no redirect, which would turn the POST into a GET or carry it elsewhere.
var client = &http.Client{
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Minute},
}

// Post sends signed JSON. Its errors leave out the URL, which may hold a credential.
func Post(ctx context.Context, to config.ServiceURL, secret config.SigningSecret, id MessageID, body []byte) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(to), bytes.NewReader(body))
	if err != nil {
		return nil, withoutURL(err)
	}
	timestamp := strconv.FormatInt(time.Now().Unix(), 10)
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", version.Agent())
	request.Header.Set("Webhook-Id", string(id))
	request.Header.Set("Webhook-Timestamp", timestamp)
	request.Header.Set("Webhook-Signature", sign(secret, id, timestamp, body))
	response, err := client.Do(request)
	return response, withoutURL(err)
}

func withoutURL(err error) error {
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	}
	return err
}

func sign(secret config.SigningSecret, id MessageID, timestamp string, body []byte) string {
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(string(id) + "." + timestamp + "."))
	mac.Write(body)
	return "v1," + base64.StdEncoding.EncodeToString(mac.Sum(nil))
}
