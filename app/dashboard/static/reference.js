// Starts Swagger UI. `showExtensions` shows the role that each call needs.
"use strict";

SwaggerUIBundle({ url: "openapi.json", dom_id: "#reference", deepLinking: true, showExtensions: true, validatorUrl: null });
